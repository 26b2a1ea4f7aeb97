//! An error event.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::attachment::Attachment;
use super::breadcrumb::Breadcrumb;
use super::common::{Common, common_accessors};
use super::exception::{Exception, StackFrame, write_stacktrace};
use super::frame::Image;
use super::ids::EventId;
use super::json::{Object, object_bytes};
use super::level::Level;
use super::limits::{self, MAX_MESSAGE, MAX_NAME, MAX_PAYLOAD, cut, cut_line, fit_map, fit_size};
use super::span::TracePosition;
use super::time::Timestamp;
use super::user::User;
use super::value::{Map, Value};

/// Sentry keeps 128 KiB of flags, which is more than of any other context.
const MAX_FLAGS_BYTES: usize = 128_000;

/// An error, message or panic on its way to Sentry, as hooks see it.
///
/// Its stack is named, and it is scrubbed and cut to size, after the hooks have run.
#[derive(Clone, Debug)]
pub struct Event {
    pub(crate) common: Common,
    pub(crate) timestamp: Timestamp,
    pub(crate) level: Level,
    pub(crate) logger: String,
    pub(crate) message: Option<String>,
    pub(crate) transaction: Option<String>,
    pub(crate) exceptions: Vec<Exception>,
    pub(crate) fingerprint: Vec<String>,
    pub(crate) extra: Map,
    pub(crate) breadcrumbs: Vec<Breadcrumb>,
    pub(crate) flags: Vec<(String, Value)>,
    pub(crate) attachments: Vec<Attachment>,
    pub(crate) mechanism: Mechanism,
    pub(crate) position: TracePosition,
    pub(crate) thread: (u32, Option<String>),
    pub(crate) stack: Vec<StackFrame>,
    /// Where the root cause was made, if it recorded that itself.
    pub(crate) cause_stack: Vec<StackFrame>,
    pub(crate) images: Vec<Arc<Image>>,
}

/// How an event reached us.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mechanism {
    Tracing,
    Direct,
    Panic,
    Crash,
}

impl Event {
    /// An event to fill in and send with [`capture_event!`](crate::capture_event), which gives it
    /// its final id and its route's release and environment. An empty `message` is none.
    pub fn new(level: Level, message: impl Into<String>) -> Self {
        let (release, dist, server_name, tags, user, contexts, request) = Default::default();
        let (id, environment) = (EventId::random(), "production".to_owned());
        Self {
            common: Common {
                id,
                release,
                environment,
                dist,
                server_name,
                tags,
                user,
                contexts,
                request,
            },
            timestamp: Timestamp::now(),
            level,
            logger: String::new(),
            message: Some(message.into()).filter(|text| !text.is_empty()),
            transaction: None,
            exceptions: Vec::new(),
            fingerprint: vec!["{{ default }}".to_owned()],
            extra: Map::new(),
            breadcrumbs: Vec::new(),
            flags: Vec::new(),
            attachments: Vec::new(),
            mechanism: Mechanism::Direct,
            position: TracePosition::random(),
            thread: Default::default(),
            stack: Vec::new(),
            cause_stack: Vec::new(),
            images: Vec::new(),
        }
    }

    /// The id under which Sentry will store it.
    pub fn id(&self) -> EventId {
        self.common.id
    }

    /// Whether it reports a panic.
    pub fn is_panic(&self) -> bool {
        self.mechanism == Mechanism::Panic
    }

    /// Whether it reports a panic or a crash.
    pub(crate) fn is_unhandled(&self) -> bool {
        matches!(self.mechanism, Mechanism::Panic | Mechanism::Crash)
    }

    accessors! {
        /// The severity.
        copy level, set_level: Level = level;
        /// The target that it was logged under.
        text logger, set_logger: String = logger;
        /// The log message.
        optional message, set_message: String = message;
        /// The name of the transaction that it happened in.
        optional transaction, set_transaction: String = transaction;
        /// The chain of errors, root cause first.
        list exceptions, exceptions_mut: Exception = exceptions;
        /// The grouping key: events with equal fingerprints are one issue. Empty leaves the
        /// grouping to Sentry.
        list fingerprint, fingerprint_mut: String = fingerprint;
        /// The fields of the event and of the spans around it.
        borrow extra, extra_mut: BTreeMap<String, Value> = extra;
        /// What happened before, oldest first.
        list breadcrumbs, breadcrumbs_mut: Breadcrumb = breadcrumbs;
        /// The feature flags, least recently evaluated first.
        list flags, flags_mut: (String, Value) = flags;
        /// The files that travel with it.
        list attachments, attachments_mut: Attachment = attachments;
    }
    common_accessors!();

    /// The payload, cut to what Sentry keeps; `None` if no cut makes it small enough.
    pub(crate) fn fit_and_write(&mut self, depth: usize) -> Option<Vec<u8>> {
        self.fit(depth);
        (0..16).find_map(|_| {
            let payload = object_bytes(|event| self.write(event));
            if payload.len() <= MAX_PAYLOAD {
                return Some(payload);
            }
            self.halve();
            None
        })
    }

    fn fit(&mut self, depth: usize) {
        self.common.fit(depth);
        cut_line(&mut self.logger, 64);
        self.message.iter_mut().for_each(|message| cut(message, MAX_MESSAGE));
        self.transaction.iter_mut().for_each(|name| cut_line(name, MAX_NAME));
        self.fingerprint.iter_mut().for_each(|part| cut(part, 1024));
        for exception in &mut self.exceptions {
            cut_line(&mut exception.type_name, 256);
            cut(&mut exception.message, MAX_MESSAGE);
            if exception.type_name.is_empty() {
                exception.type_name.push_str("Error");
            }
        }
        fit_map(&mut self.extra, depth.min(6), 200_000);
        self.extra.values_mut().for_each(|value| fit_size(value, 15_000));
        self.breadcrumbs.iter_mut().for_each(|crumb| crumb.fit(depth));
        for stack in [&mut self.stack, &mut self.cause_stack] {
            // As Sentry does: the outermost 50 and the innermost 200.
            stack.drain(
                stack.len().min(50)..stack.len().saturating_sub(200).max(stack.len().min(50)),
            );
        }
        for (name, value) in &mut self.flags {
            *name = limits::searchable_key(name);
            if let Value::String(text) = value {
                cut_line(text, MAX_NAME);
            }
        }
        let mut room = MAX_FLAGS_BYTES;
        let fitting = self.flags.iter().rev().take_while(|(name, value)| {
            let size = limits::size(&name.as_str().into()) + limits::size(value) + 20;
            room.checked_sub(size).map(|rest| room = rest).is_some()
        });
        let too_old = self.flags.len() - fitting.count();
        self.flags.drain(..too_old);
    }

    /// Gives up half of everything that can be large.
    fn halve(&mut self) {
        self.breadcrumbs.drain(..self.breadcrumbs.len().div_ceil(2));
        let extra_size = limits::map_size(&self.extra);
        fit_map(&mut self.extra, usize::MAX, extra_size / 2);
        for exception in &mut self.exceptions {
            let half = exception.message.chars().count() / 2;
            cut(&mut exception.message, half.max(256));
        }
        self.stack.iter_mut().chain(&mut self.cause_stack).for_each(|frame| frame.source = None);
        for _ in 0..self.common.contexts.len().saturating_sub(16).div_ceil(2) {
            self.common.contexts.pop_last();
        }
    }

    fn write(&self, event: &mut Object<'_>) {
        self.common.write(event, |contexts| {
            contexts.object("trace", |trace| {
                self.position.write(trace);
                self.write_callsite(trace);
            });
            if !self.flags.is_empty() {
                contexts.object("flags", |flags| {
                    flags.objects("values", &self.flags, |flag, (name, result)| {
                        flag.field("flag", name);
                        flag.field("result", result);
                    });
                });
            }
        });
        event.field("timestamp", self.timestamp);
        event.field("level", self.level.event_name());
        event.optional("logger", Some(&self.logger).filter(|logger| !logger.is_empty()));
        event.optional("transaction", self.transaction.as_ref().filter(|name| !name.is_empty()));
        if let Some(message) = self.message.as_ref().filter(|message| !message.is_empty()) {
            // Relay needs only `formatted`; `sentry-types` insists on `message`.
            event.object("logentry", |entry| {
                ["formatted", "message"].into_iter().for_each(|key| entry.field(key, message))
            });
        }
        event.optional("fingerprint", Some(&self.fingerprint).filter(|parts| !parts.is_empty()));
        event.optional("extra", Some(&self.extra).filter(|extra| !extra.is_empty()));
        if !self.breadcrumbs.is_empty() {
            event.object("breadcrumbs", |crumbs| crumbs.field("values", &self.breadcrumbs));
        }
        if !self.exceptions.is_empty() {
            event.object("exception", |chain| self.write_exceptions(chain));
        }
        event.object("threads", |threads| {
            threads.objects("values", [&self.thread], |thread, (id, name)| {
                thread.field("id", id);
                thread.optional("name", name.as_ref().map(|name| limits::prefix(name, MAX_NAME)));
                thread.field("current", true);
                thread.field("crashed", self.is_unhandled());
                if self.exceptions.is_empty() {
                    write_stacktrace(thread, &self.stack);
                }
            });
        });
        if !self.images.is_empty() {
            let images: Vec<&Image> = self.images.iter().map(Arc::as_ref).collect();
            event.object("debug_meta", |meta| meta.field("images", images));
        }
    }

    /// The server scrubs a module such as `auth` from the context `callsite`, but not from here.
    fn write_callsite(&self, trace: &mut Object<'_>) {
        let Some(callsite) = self.common.contexts.get("callsite") else { return };
        trace.object("data", |data| {
            data.optional("code.namespace", callsite["module"].as_str());
            data.optional("code.file.path", callsite["file"].as_str());
        });
    }

    fn write_exceptions(&self, chain: &mut Object<'_>) {
        let root_cause = self.exceptions.len() - 1;
        // Ids count from the outermost error, which comes last.
        chain.objects(
            "values",
            (0..=root_cause).rev().zip(&self.exceptions),
            |out, (id, error)| {
                out.field("type", &error.type_name);
                out.optional("value", Some(&error.message).filter(|text| !text.is_empty()));
                out.object("mechanism", |mechanism| {
                    mechanism.field("exception_id", id);
                    if id > 0 {
                        mechanism.field("type", "chained");
                        mechanism.field("source", "source");
                        mechanism.field("parent_id", id - 1);
                        return;
                    }
                    let kind = match self.mechanism {
                        Mechanism::Tracing => "auto.log.tracing",
                        Mechanism::Direct => "generic",
                        Mechanism::Panic => "panic",
                        Mechanism::Crash => "signalhandler",
                    };
                    mechanism.field("type", kind);
                    mechanism.field("handled", !self.is_unhandled());
                });
                if id == 0 {
                    out.field("thread_id", self.thread.0);
                }
                if id == root_cause && !self.cause_stack.is_empty() {
                    write_stacktrace(out, &self.cause_stack);
                } else if id == 0 {
                    write_stacktrace(out, &self.stack);
                }
            },
        );
    }
}
