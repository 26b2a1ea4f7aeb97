//! The public layer, and its callbacks from `tracing-subscriber`.
#![allow(unsafe_code)]

use std::any::TypeId;
use std::fmt;
use std::sync::Arc;

use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::Interest;
use tracing::{Dispatch, Event, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::registry::LookupSpan;

use super::calls::ending;
use super::records::bridged::LogRecord;
use super::records::{closed_span, events, new_span, spans};
use super::state::layer_state::LayerState;
use super::state::{entered, thread_cache};
use super::subscriber::internals::{self, CallsiteVote};
use super::subscriber::observer::CallsiteObserver;
use super::subscriber::{hidden, hidden_handlers};
use crate::router::handle::Router;
use crate::router::state::SubscriberFilter;
use crate::sys::mutex::holds_lock;
use crate::sys::thread::is_muted;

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
    layer: Arc<LayerState>,
    vote: CallsiteVote,
    _observer: Dispatch,
    /// The router has a weak reference, for `explain`.
    _subscriber_filter: Arc<SubscriberFilter>,
}

impl SentryLayer {
    /// A layer that sends through `router`, which may be a `Router` or a `&Router`.
    ///
    /// The first call also installs the panic hook, which runs any other hook too, set before or after.
    pub fn routed(router: impl Into<Router>) -> Self {
        let layer = LayerState::new(router.into().state);
        #[cfg(feature = "sentry-bridge")]
        super::calls::bridge::bind(&layer.router.routing());
        ending::watch(&layer.router);
        let asked = Arc::downgrade(&layer);
        let hides: Arc<SubscriberFilter> = Arc::new(move |metadata| {
            asked.upgrade().is_some_and(|layer| hidden::hidden_by(&layer, metadata).is_some())
        });
        layer.router.add_subscriber_filter(&hides);
        let _observer = Dispatch::new(CallsiteObserver(Arc::downgrade(&layer)));
        Self { vote: CallsiteVote::new(&layer), _observer, layer, _subscriber_filter: hides }
    }
}

impl fmt::Debug for SentryLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SentryLayer").field(&Router { state: self.layer.router.clone() }).finish()
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for SentryLayer {
    fn on_register_dispatch(&self, dispatch: &Dispatch) {
        self.layer.bind(dispatch);
    }

    fn on_layer(&mut self, subscriber: &mut S) {
        self.vote.join(subscriber);
    }

    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        self.vote.in_force().map_or(Interest::sometimes(), |vote| vote.register_callsite(metadata))
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        self.vote.in_force()?.max_level_hint()
    }

    /// Refuses, for every layer, only what our own HTTP client logs.
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        internals::note_filter_pass(self.layer.number);
        if is_muted() {
            return !["ureq", "rustls"].iter().any(|name| metadata.target().starts_with(name));
        }
        hidden_handlers::note(&self.layer, metadata);
        true
    }

    fn on_event(&self, event: &Event<'_>, ctx: Context<'_, S>) {
        if !is_muted() {
            self.layer.bind_to_current();
            let work = || {
                thread_cache::with(&self.layer, |cache| {
                    events::on_event(&self.layer, cache, event, &ctx)
                })
            };
            if internals::disturbs_filters(work) {
                let record = LogRecord::of(event);
                let bridged = record.as_ref().map(|record| record.metadata(event));
                internals::filter_again(bridged.as_ref().unwrap_or(event.metadata()));
            }
        }
    }

    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, ctx: Context<'_, S>) {
        if !is_muted() {
            self.layer.bind_to_current();
            let work = || {
                thread_cache::with(&self.layer, |cache| {
                    new_span::on_new(&self.layer, cache, attributes, id, &ctx)
                })
            };
            if internals::disturbs_filters(work) {
                internals::filter_again(attributes.metadata());
            }
        }
    }

    fn on_record(&self, id: &Id, values: &Record<'_>, _: Context<'_, S>) {
        if !holds_lock() {
            thread_cache::with(&self.layer, |cache| {
                spans::on_record(&self.layer, cache, id, values)
            });
        }
    }

    fn on_follows_from(&self, id: &Id, follows: &Id, _: Context<'_, S>) {
        if !holds_lock() {
            spans::on_follows_from(&self.layer, id, follows);
        }
    }

    fn on_enter(&self, id: &Id, ctx: Context<'_, S>) {
        if !holds_lock() {
            self.layer.bind_if_current(id);
            entered::enter(self.layer.number, id);
            spans::tell_profiler(&self.layer, &ctx);
        }
    }

    fn on_exit(&self, id: &Id, ctx: Context<'_, S>) {
        if holds_lock() {
            return;
        }
        entered::leave(self.layer.number, id);
        thread_cache::with_span(&self.layer, id, |span| span.leave());
        spans::tell_profiler(&self.layer, &ctx);
    }

    fn on_close(&self, id: Id, _: Context<'_, S>) {
        if !holds_lock() {
            closed_span::on_close(&self.layer, &id);
        }
    }

    unsafe fn downcast_raw(&self, id: TypeId) -> Option<*const ()> {
        if id == TypeId::of::<Self>() {
            return Some(std::ptr::from_ref(self).cast());
        }
        if id == TypeId::of::<Arc<LayerState>>() {
            return Some(std::ptr::from_ref(&self.layer).cast());
        }
        // SAFETY: the vote answers with a pointer into itself, and it lives as long as `self`.
        // This is how a subscriber learns that the layer has a per-layer filter.
        unsafe { self.vote.to_be_found()?.downcast_raw(id) }.inspect(|_| self.vote.note_found())
    }
}
