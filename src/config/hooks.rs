//! The options that are closures, and what they are shown.

use std::collections::BTreeMap;
use std::error::Error;
use std::fmt;
use std::sync::Arc;

use tracing::Metadata;

use crate::protocol::breadcrumb::Breadcrumb;
use crate::protocol::event::Event;
use crate::protocol::feedback::Feedback;
use crate::protocol::log::Log;
use crate::protocol::metric::Metric;
use crate::protocol::span::Span;
use crate::protocol::transaction::Transaction;
use crate::protocol::value::{Map, Value};

/// Where an event or breadcrumb came from.
///
/// ```
/// use std::io;
///
/// let builder = tracing_sentry_router::Router::builder().before_send(|event, hint| {
///     let error = hint.error().and_then(|error| error.downcast_ref::<io::Error>());
///     error.is_none_or(|error| error.kind() != io::ErrorKind::BrokenPipe).then_some(event)
/// });
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Hint<'a> {
    pub(crate) route: &'a str,
    pub(crate) error: Option<&'a (dyn Error + 'static)>,
    pub(crate) metadata: Option<&'a Metadata<'a>>,
}

impl<'a> Hint<'a> {
    /// The name of the route that it is going to.
    pub fn route(&self) -> &'a str {
        self.route
    }

    /// The original error, for downcasting. There is one if it was given as `&dyn Error` or to
    /// [`capture_error!`](crate::capture_error); `%e` and `?e` give only text.
    pub fn error(&self) -> Option<&'a (dyn Error + 'static)> {
        self.error
    }

    /// The callsite, if it came from a `tracing` or `log` macro.
    pub fn metadata(&self) -> Option<&'a Metadata<'a>> {
        self.metadata
    }
}

/// The transaction that a sampler is asked about, at the moment it starts.
///
/// ```
/// let builder = tracing_sentry_router::Router::builder()
///     .traces_sampler(|context| if context.name() == "GET /health" { 0.0 } else { 0.1 });
/// ```
#[derive(Clone, Debug)]
pub struct SamplingContext {
    pub(crate) name: String,
    pub(crate) op: String,
    pub(crate) target: &'static str,
    pub(crate) fields: Map,
    pub(crate) custom: Map,
    pub(crate) parent_sampled: Option<bool>,
    pub(crate) parent_sample_rate: Option<f64>,
}

impl SamplingContext {
    /// Its `sentry.name`, else the name of the `tracing` span.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its `sentry.op`, else `target::name`.
    pub fn op(&self) -> &str {
        &self.op
    }

    /// The span's target.
    pub fn target(&self) -> &str {
        self.target
    }

    /// The span's fields, `tags.*` included.
    pub fn fields(&self) -> &BTreeMap<String, Value> {
        &self.fields
    }

    /// The span's `sampling.*` fields, less that prefix. They are never sent.
    pub fn custom(&self) -> &BTreeMap<String, Value> {
        &self.custom
    }

    /// Whether the parent, in another project or service, was sampled.
    pub fn parent_sampled(&self) -> Option<bool> {
        self.parent_sampled
    }

    /// The rate that decided for the parent. Returning it repeats the parent's decision.
    pub fn parent_sample_rate(&self) -> Option<f64> {
        self.parent_sample_rate
    }
}

/// Hooks that may each change or drop an item.
pub(crate) type Chain<T> = Vec<Arc<dyn Fn(T) -> Option<T> + Send + Sync>>;
pub(crate) type HintedChain<T> = Vec<Arc<dyn Fn(T, &Hint<'_>) -> Option<T> + Send + Sync>>;
pub(crate) type Sampler = Arc<dyn Fn(&SamplingContext) -> f64 + Send + Sync>;
type ErrorSampler = Arc<dyn Fn(&Event, &Hint<'_>) -> f64 + Send + Sync>;

#[derive(Clone, Default)]
pub(crate) struct Hooks {
    pub(crate) event_processors: HintedChain<Event>,
    pub(crate) before_send: HintedChain<Event>,
    pub(crate) before_breadcrumb: HintedChain<Breadcrumb>,
    pub(crate) before_send_transaction: Chain<Transaction>,
    pub(crate) before_send_span: Chain<Span>,
    pub(crate) before_send_log: Chain<Log>,
    pub(crate) before_send_metric: Chain<Metric>,
    pub(crate) before_send_feedback: Chain<Feedback>,
    pub(crate) error_sampler: Option<ErrorSampler>,
    pub(crate) traces_sampler: Option<Sampler>,
    pub(crate) profiles_sampler: Option<Sampler>,
}

impl Hooks {
    /// Puts the `shared` hooks after these. Only one sampler can answer, so the route's own wins.
    pub(crate) fn then(&self, shared: &Self) -> Self {
        macro_rules! join {
            ($($chain:ident),*; $($sampler:ident),*) => {
                Self {
                    $($chain: [&self.$chain[..], &shared.$chain[..]].concat(),)*
                    $($sampler: self.$sampler.clone().or_else(|| shared.$sampler.clone()),)*
                }
            };
        }
        join!(
            event_processors, before_send, before_breadcrumb, before_send_transaction,
            before_send_span, before_send_log, before_send_metric, before_send_feedback;
            error_sampler, traces_sampler, profiles_sampler
        )
    }
}

impl fmt::Debug for Hooks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hooks").finish_non_exhaustive()
    }
}

/// Declares the setters of a type that has `fn hooks_mut(&mut self) -> &mut Hooks`.
macro_rules! hook_setters {
    () => {
        $crate::config::hooks::hook_setters! { @chains
            /// Adds a hook that may change or drop each error event, before `ignore_errors` and
            /// `before_send`. It runs in the logging call, or for a panic in the background.
            event_processor => event_processors(Event, &$crate::data::Hint<'_>);
            /// Adds a hook that has the last word on each error event: it may change it, or drop
            /// it by returning `None`. It runs in the logging call, where the original error is
            /// still at hand; for a panic, in the background. A route's hooks run before the
            /// shared ones.
            before_send => before_send(Event, &$crate::data::Hint<'_>);
            /// Adds a hook that may change or drop each breadcrumb, as it is recorded.
            before_breadcrumb => before_breadcrumb(Breadcrumb, &$crate::data::Hint<'_>);
            /// Adds a hook that may change or drop each transaction. It runs in the background.
            before_send_transaction => before_send_transaction(Transaction);
            /// Adds a hook that may change or drop each span, streamed or in a transaction.
            /// Dropping a transaction's root drops the transaction. It runs in the background.
            before_send_span => before_send_span(Span);
            /// Adds a hook that may change or drop each log. It runs in the background.
            before_send_log => before_send_log(Log);
            /// Adds a hook that may change or drop each metric. It runs in the background.
            before_send_metric => before_send_metric(Metric);
            /// Adds a hook that may change or drop user feedback, as it is captured.
            before_send_feedback => before_send_feedback(Feedback);
        }
        $crate::config::hooks::hook_setters! { @samplers
            /// Picks the share of errors to send, event by event, as a rate or a boolean. It wins
            /// over `sample_rate`; a route's sampler replaces the shared one.
            error_sampler(event: &$crate::data::Event, hint: &$crate::data::Hint<'_>);
            /// Picks the share of traces to send, as a rate or a boolean, whenever a transaction
            /// starts. It wins over the parent's decision and `traces_sample_rate`; a route's
            /// sampler replaces the shared one.
            traces_sampler(context: &$crate::data::SamplingContext);
            /// Picks the share of sampled transactions to profile, as a rate or a boolean. It
            /// wins over `profiles_sample_rate`; a route's sampler replaces the shared one.
            profiles_sampler(context: &$crate::data::SamplingContext);
        }
    };
    (@chains $($(#[$doc:meta])* $name:ident => $field:ident($item:ident $(, $hint:ty)?);)*) => {$(
        $(#[$doc])*
        #[must_use]
        pub fn $name(
            mut self,
            hook: impl Fn($crate::data::$item $(, $hint)?) -> Option<$crate::data::$item>
                + Send
                + Sync
                + 'static,
        ) -> Self {
            self.hooks_mut().$field.push(std::sync::Arc::new(hook));
            self
        }
    )*};
    (@samplers $($(#[$doc:meta])* $name:ident($($argument:ident: $type:ty),*);)*) => {$(
        $(#[$doc])*
        #[must_use]
        pub fn $name<R: Into<f64>>(
            mut self,
            sampler: impl Fn($($type),*) -> R + Send + Sync + 'static,
        ) -> Self {
            let sampler = move |$($argument: $type),*| sampler($($argument),*).into();
            self.hooks_mut().$name = Some(std::sync::Arc::new(sampler));
            self
        }
    )*};
}
pub(crate) use hook_setters;
