//! A thread's view of the routing, and a route in it.

use std::sync::Arc;

use crate::router::routing::Routing;

/// A routing, behind a reference count that one thread has mostly to itself.
#[repr(align(64))]
pub(crate) struct RoutingView(pub(crate) Arc<Routing>);

/// A route of the configuration that a span began in.
#[derive(Clone)]
pub(crate) struct RouteRef {
    pub(crate) view: Arc<RoutingView>,
    pub(crate) index: usize,
}

impl RouteRef {
    /// The same route in `routing`, which a reload may have renumbered or removed.
    #[inline]
    pub(crate) fn index_in(&self, routing: &Routing) -> Option<usize> {
        let own = &*self.view.0;
        if std::ptr::eq(own, routing) {
            Some(self.index)
        } else {
            routing.named(&own.routes[self.index].name)
        }
    }
}
