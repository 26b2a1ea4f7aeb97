//! Hands the values of our own middleware's spans to the layer, past the other layers.
//!
//! As real fields they would be formatted by a console layer, and printed on each of its lines.

use std::cell::Cell;
use std::panic::Location;
use std::rc::Rc;

use crate::context::{Fields, HttpRequest};

thread_local! {
    static PENDING: Cell<Option<Rc<Prefilled>>> = const { Cell::new(None) };
    /// The values of the last request, whose memory the next one takes over.
    static SPARE: Cell<Option<Rc<Prefilled>>> = const { Cell::new(None) };
}

/// A buffer that has grown past this is not kept.
const MAX_SPARE_BYTES: usize = 2048;

#[derive(Default)]
pub(crate) struct Prefilled {
    pub(crate) fields: Fields,
    /// What a `sentry.route` field would hold.
    pub(crate) route: Option<String>,
    pub(crate) request: Option<HttpRequest>,
    /// Where the client that makes the request was set up.
    pub(crate) caller: Option<&'static Location<'static>>,
    pub(crate) is_read: Cell<bool>,
}

impl Prefilled {
    /// Offers the values that `fill` sets to the span that `open` makes.
    #[inline]
    pub(crate) fn offer<T>(fill: impl FnOnce(&mut Self), open: impl FnOnce(&Self) -> T) -> T {
        let mut values = SPARE.try_with(Cell::take).ok().flatten().unwrap_or_default();
        Rc::get_mut(&mut values).map(fill);
        let outer = PENDING.try_with(|pending| pending.replace(Some(values.clone())));
        let result = open(&values);
        let _ = PENDING.try_with(|pending| pending.set(outer.unwrap_or_default()));
        if let Some(used) = Rc::get_mut(&mut values) {
            used.fields.recycle(MAX_SPARE_BYTES);
            (used.route, used.request, used.caller, used.is_read) = Default::default();
            let _ = SPARE.try_with(|spare| spare.set(Some(values)));
        }
        result
    }

    pub(crate) fn pending() -> Option<Rc<Self>> {
        let peek = |pending: &Cell<Option<Rc<Self>>>| {
            let values = pending.take()?;
            pending.set(Some(values.clone()));
            values.is_read.set(true);
            Some(values)
        };
        PENDING.try_with(peek).ok()?
    }
}
