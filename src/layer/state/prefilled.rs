//! Hands the values of our own middleware's spans to the layer, past the other layers.
//!
//! As real fields they would be formatted by a console layer, and printed on each of its lines.

use std::cell::Cell;
use std::panic::Location;
use std::rc::Rc;
use std::sync::Arc;

use crate::context::{Fields, HttpRequest};

thread_local! {
    static PENDING: Cell<Option<Rc<Prefilled>>> = const { Cell::new(None) };
}

#[derive(Default)]
pub(crate) struct Prefilled {
    pub(crate) fields: Fields,
    /// What a `sentry.route` field would hold.
    pub(crate) route: Option<String>,
    pub(crate) request: Option<Arc<HttpRequest>>,
    /// Where the client that makes the request was set up.
    pub(crate) caller: Option<&'static Location<'static>>,
    pub(crate) is_read: Cell<bool>,
}

impl Prefilled {
    /// Offers these values to the span that `open` makes.
    pub(crate) fn offer<T>(self: &Rc<Self>, open: impl FnOnce() -> T) -> T {
        let outer = PENDING.try_with(|pending| pending.replace(Some(self.clone())));
        let result = open();
        let _ = PENDING.try_with(|pending| pending.set(outer.unwrap_or_default()));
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
