//! The hot path: `tracing`'s callbacks, and the direct calls that find their way through it.

mod bridged;
mod callers;
pub(crate) mod calls;
mod capture;
pub(crate) mod current;
mod entered;
mod events;
mod exchange;
mod failure;
pub(crate) mod headers;
mod hidden;
#[cfg(feature = "tower")]
pub(crate) mod http_span;
mod interest;
mod last_failure;
mod local;
mod node;
mod open_spans;
mod opening;
mod panic;
mod place;
mod prefilled;
mod site;
mod spans;
mod sqlx;
mod subscriber;
mod thread_scope;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use self::current::Binding;
use self::interest::Voter;
use self::open_spans::OpenSpans;
use crate::router::Router;
use crate::router::shared::{Shared, SubscriberFilter};
use crate::sys::fork::PerProcess;

/// Turns spans and events into Sentry data and gives them to a [`Router`].
///
/// It brings its own per-layer filter, so it hides nothing from other layers and needs no
/// `with_filter`. To change what it sees while running, use [`Router::reload`].
///
/// # Example: beside a console layer with a level of its own
///
/// ```
/// use tracing_sentry_router::{Router, SentryLayer};
/// use tracing_subscriber::{filter::LevelFilter, fmt, prelude::*};
///
/// let router: Router = "billing=https://key@sentry.invalid/1".parse()?;
/// tracing_subscriber::registry()
///     .with(fmt::layer().with_filter(LevelFilter::WARN))
///     .with(SentryLayer::routed(&router))
///     .init();
///
/// assert!(tracing::enabled!(target: "billing", tracing::Level::INFO));
/// assert!(!tracing::enabled!(target: "other", tracing::Level::INFO));
/// # Ok::<(), tracing_sentry_router::ConfigError>(())
/// ```
pub struct SentryLayer {
    core: Arc<Core>,
    voter: Voter,
    /// The router has a weak reference, for `explain`.
    _subscriber_filter: Arc<SubscriberFilter>,
}

/// What a layer's callbacks work on. Span ids belong to one subscriber, so each layer has its own.
pub(crate) struct Core {
    pub(crate) router: Arc<Shared>,
    /// Tells this layer's spans from another's.
    number: u32,
    /// A forked child starts with none: the spans that were open are the parent's to send.
    spans: PerProcess<OpenSpans>,
    binding: Binding,
    warnings: hidden::Warnings,
}

impl SentryLayer {
    /// A layer that sends through `router`, which may be a `Router` or a `&Router`.
    ///
    /// The first call also installs the panic hook, which runs whatever hook was set before it.
    pub fn routed(router: impl Into<Router>) -> Self {
        let router = router.into().shared;
        static LAYERS: AtomicU32 = AtomicU32::new(0);
        let number = LAYERS.fetch_add(1, Ordering::Relaxed);
        panic::install_hook();
        let (spans, warnings) = Default::default();
        let core = Arc::new(Core { router, number, spans, binding: Binding::new(), warnings });
        current::register(&core);
        let asked = Arc::downgrade(&core);
        let hides: Arc<SubscriberFilter> = Arc::new(move |metadata| {
            asked.upgrade().is_some_and(|core| hidden::hidden_by(&core, metadata).is_some())
        });
        core.router.add_subscriber_filter(&hides);
        Self { voter: Voter::new(&core), core, _subscriber_filter: hides }
    }
}

impl fmt::Debug for SentryLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SentryLayer").field(&Router { shared: self.core.router.clone() }).finish()
    }
}
