//! Hands the values of our own middleware's spans to the layer, past the other layers.
//!
//! As real fields they would be formatted by a console layer, and printed on each of its lines. They
//! are lent and not copied, so that each is written once, into the span that keeps it.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::panic::Location;

use crate::context::{Fields, HttpRequest, Key, Role};

thread_local! {
    /// It is null, or points to the values of the innermost [`Prefilled::offer`] that is running.
    static OFFERED: Cell<*const ()> = const { Cell::new(std::ptr::null()) };
}

static TRACE: Key<'_> = Key::new(Role::Trace, "sentry.trace");
static BAGGAGE: Key<'_> = Key::new(Role::Baggage, "sentry.baggage");
static NAME: Key<'_> = Key::new(Role::Name, "sentry.name");
static SOURCE: Key<'_> = Key::new(Role::NameSource, "sentry.source");
static OP: Key<'_> = Key::new(Role::Op, "sentry.op");
static METHOD: Key<'_> = Key::new(Role::Data, "http.request.method");

#[derive(Default)]
pub(crate) struct Prefilled<'a> {
    pub(crate) method: &'a str,
    /// What follows the method in the span's name.
    pub(crate) path: &'a str,
    pub(crate) name_source: &'a str,
    pub(crate) op: &'a str,
    /// Even an empty one begins a request of its own.
    pub(crate) trace: Option<&'a str>,
    pub(crate) baggage: Option<&'a str>,
    /// What a `sentry.route` field would hold.
    pub(crate) route: Option<&'a str>,
    pub(crate) request: Option<&'a HttpRequest>,
    /// Where the client that makes the request was set up.
    pub(crate) caller: Option<&'static Location<'static>>,
    pub(crate) is_read: Cell<bool>,
}

impl Prefilled<'_> {
    /// Offers these values to the span that `open` makes.
    #[inline(always)]
    pub(crate) fn offer<T>(&self, open: impl FnOnce() -> T) -> T {
        struct Restore(*const ());
        impl Drop for Restore {
            #[inline(always)]
            fn drop(&mut self) {
                swap_offered(self.0);
            }
        }
        let _outer = Restore(swap_offered(std::ptr::from_ref(self).cast()));
        open()
    }

    /// Shows `read` the values on offer, if the span `is_prefilled`, and marks them as read.
    #[inline(always)]
    pub(crate) fn read<T>(is_prefilled: bool, read: impl FnOnce(Option<&Prefilled<'_>>) -> T) -> T {
        let offered = OFFERED.try_with(Cell::get).unwrap_or(std::ptr::null());
        // SAFETY: only `offer` sets the pointer, from a reference that outlives its call, and it puts
        // the earlier one back even in a panic. That call is further up this thread's stack, and
        // `read` cannot keep what it is lent.
        let values = unsafe { offered.cast::<Prefilled<'_>>().as_ref() }.filter(|_| is_prefilled);
        read(values.inspect(|values| values.is_read.set(true)))
    }

    #[inline(always)]
    pub(crate) fn write(&self, fields: &mut Fields) {
        self.trace.inspect(|trace| fields.push_text(&TRACE, trace));
        fields.push_joined(&NAME, &[self.method, " ", self.path]);
        fields.push_text(&SOURCE, self.name_source);
        fields.push_text(&OP, self.op);
        fields.push_text(&METHOD, self.method);
        self.baggage.inspect(|baggage| fields.push_text(&BAGGAGE, baggage));
    }
}

#[inline(always)]
fn swap_offered(values: *const ()) -> *const () {
    OFFERED.try_with(|offered| offered.replace(values)).unwrap_or(std::ptr::null())
}
