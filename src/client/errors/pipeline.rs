//! Decides whether an error is sent, and makes it an envelope in the background.
//!
//! Every check that can drop an error comes before its stack is captured. Without hooks the calling
//! thread only copies bytes. With them the event is built on the spot, as the hint lends the
//! original error.

use std::sync::Arc;

use super::captured::CapturedError;
use super::frames;
use crate::client::attachments;
use crate::client::batches::Charged;
use crate::client::hooks::run_hooks;
use crate::client::mirror::all_dropped;
use crate::client::route::Client;
use crate::client::snapshot::ContextSnapshot;
use crate::client::traces::{Request, Segment, own_dsc};
use crate::config::hooks::Hint;
use crate::context::{Fields, Key, Report, Role, SourceLocation, heap};
use crate::grouping;
use crate::protocol::{
    Attachment, Category, Envelope, Event, EventId, Exception, Health, Item, Level, Mechanism,
    Quantities, Reason, TracePosition, Value,
};
use crate::stacktrace::Stack;
use crate::sys::{lock, random};
use crate::transport::{Encoded, Job};

pub(crate) struct ErrorPipeline<'a>(pub(crate) &'a Arc<Client>);

/// An error in the send queue.
struct ErrorJob {
    client: Arc<Client>,
    body: Body,
    segment: Option<Arc<Segment>>,
    /// How many of its issue the throttle held back before it.
    held_back: u64,
    location: SourceLocation,
    stack: Option<Stack>,
    backtrace: Option<String>,
    session_update: Option<Item>,
}

enum Body {
    Captured(CapturedError, ContextSnapshot),
    /// A panic that the hooks have yet to see. Inside the panic hook, one of them that panicked
    /// would abort the process, and one that took a lock of the panicking code would hang.
    Unscreened(CapturedError, ContextSnapshot),
    Event(Box<Event>),
}

impl ErrorPipeline<'_> {
    /// Returns the event's id, unless it was dropped. `snapshot` and `stack` are taken only if needed.
    pub(crate) fn capture(
        &self,
        mut error: CapturedError,
        hint: &Hint<'_>,
        request: Option<&Request>,
        snapshot: impl FnOnce() -> ContextSnapshot,
        stack: impl FnOnce() -> Stack,
    ) -> Option<EventId> {
        let (client, mut segment, mut session_update) = (self.0, None, None);
        if error.id == EventId::NIL {
            error.id = client.new_event_id();
        }
        let files = error.built.iter_mut().flat_map(|parts| parts.event.attachments.drain(..));
        let files: Vec<_> = files.collect();
        let (id, location, backtrace) =
            (error.id, error.location.clone(), error.report.backtrace.take());
        let health =
            if error.mechanism == Mechanism::Panic { Health::Crashed } else { Health::Errored };
        let count_in_session = || {
            request.inspect(|request| request.note_session(client, health));
            session_update = client.update_session(|session| {
                session.errors += 1;
                session.has_crashed = health == Health::Crashed;
                session.errors == 1 || session.has_crashed
            });
        };
        let snapshot = |fields: &Fields| {
            let mut snapshot = snapshot().with_own_user(fields);
            snapshot.attachments.extend(files);
            segment.clone_from(&snapshot.segment);
            snapshot
        };
        match self.screen(error, hint, snapshot, count_in_session) {
            Ok((mut body, held_back)) => {
                self.fit_attachments(&mut body);
                match (&segment, request) {
                    (Some(segment), _) => segment.note_error(client),
                    (None, Some(request)) => request.keep().fail(client.group),
                    (None, None) => {}
                }
                let stack = client.settings.attach_stacktrace.then(stack);
                let job = ErrorJob {
                    client: client.clone(),
                    body,
                    segment,
                    held_back,
                    location,
                    stack,
                    backtrace,
                    session_update,
                };
                client.destination.submit(Box::new(job));
                Some(id)
            }
            Err(reason) => {
                client.destination.count_dropped(reason, Category::Error, 1);
                session_update
                    .into_iter()
                    .for_each(|update| client.destination.submit_envelope(update));
                None
            }
        }
    }

    /// Applies the filters, hooks and limits. Also gives how many the throttle held back before.
    fn screen(
        &self,
        error: CapturedError,
        hint: &Hint<'_>,
        snapshot: impl FnOnce(&Fields) -> ContextSnapshot,
        count_in_session: impl FnOnce(),
    ) -> Result<(Body, u64), Reason> {
        let Client { hooks, settings, .. } = &**self.0;
        let has_hooks = !hooks.event_processors.is_empty()
            || !hooks.before_send.is_empty()
            || hooks.error_sampler.is_some();
        let count_in_session = |level, exceptions: &[Exception]| {
            if level >= Level::Error || !exceptions.is_empty() {
                count_in_session();
            }
        };
        if !has_hooks || error.mechanism == Mechanism::Panic {
            self.check_ignored(error.message(), &error.report.exceptions)?;
            count_in_session(error.level, &error.report.exceptions);
            if has_hooks {
                let snapshot = snapshot(&error.fields);
                return Ok((Body::Unscreened(error, snapshot), 0));
            }
            self.check_sampled(settings.sample_rate)?;
            let held_back = self.check_quotas(|| error.issue())?;
            let snapshot = snapshot(&error.fields);
            return Ok((Body::Captured(error, snapshot), held_back));
        }
        // A session counts what the hooks keep, sampled or not, and a sampler needs the event.
        let samples_early = !settings.auto_session_tracking && hooks.error_sampler.is_none();
        if samples_early {
            self.check_sampled(settings.sample_rate)?;
        }
        let snapshot = snapshot(&error.fields);
        let event = self.run_error_hooks(error.into_event(self.0, snapshot), hint)?;
        count_in_session(event.level, &event.exceptions);
        if !samples_early {
            self.sample_event(&event, hint)?;
        }
        let held_back = self.check_quotas(|| grouping::issue_of(&event))?;
        Ok((Body::Event(Box::new(event)), held_back))
    }

    /// What [`Self::screen`] left undone for a panic.
    fn screen_later(&self, event: Event) -> Result<(Event, u64), Reason> {
        let hint = Hint { route: &self.0.name, error: None, metadata: None };
        let mut event = self.run_error_hooks(event, &hint)?;
        self.sample_event(&event, &hint)?;
        let held_back = self.check_quotas(|| grouping::issue_of(&event))?;
        event.attachments = attachments::sendable(self.0, event.attachments);
        Ok((event, held_back))
    }

    /// Attachments must not cost their error its place in the queue. So each mirror checks again for
    /// itself, and so does the encoder.
    fn fit_attachments(&self, body: &mut Body) {
        let (destination, size) = (&self.0.destination, body.size());
        let files = match body {
            Body::Captured(_, snapshot) | Body::Unscreened(_, snapshot) => {
                &mut snapshot.attachments
            }
            Body::Event(event) => &mut event.attachments,
        };
        *files = attachments::sendable(self.0, std::mem::take(files));
        let bytes: u64 = files.iter().map(Attachment::quantity).sum();
        if bytes > 0 && !destination.has_room(bytes as usize + size + 8192) {
            destination.count_dropped(Reason::QueueOverflow, Category::Attachment, bytes);
            files.clear();
        }
    }

    fn run_error_hooks(&self, event: Event, hint: &Hint<'_>) -> Result<Event, Reason> {
        let event =
            run_hooks(&self.0.hooks.event_processors, event, |hook, event| hook(event, hint))
                .map_err(|reason| {
                    if reason == Reason::BeforeSend { Reason::EventProcessor } else { reason }
                })?;
        self.check_ignored(event.message(), &event.exceptions)?;
        run_hooks(&self.0.hooks.before_send, event, |hook, event| hook(event, hint))
    }

    fn sample_event(&self, event: &Event, hint: &Hint<'_>) -> Result<(), Reason> {
        self.check_sampled(match &self.0.hooks.error_sampler {
            Some(sampler) => self.0.ask_sampler("error_sampler", || sampler(event, hint))?,
            None => self.0.settings.sample_rate,
        })
    }

    fn check_ignored(&self, message: Option<&str>, exceptions: &[Exception]) -> Result<(), Reason> {
        let patterns = &self.0.settings.ignore_errors;
        let is_named = |error: &Exception| {
            patterns.matches(&error.message)
                || patterns.matches(&format!("{}: {}", error.type_name, error.message))
        };
        let is_ignored = !patterns.is_empty()
            && (message.is_some_and(|text| patterns.matches(text))
                || exceptions.iter().any(is_named));
        if is_ignored { Err(Reason::EventProcessor) } else { Ok(()) }
    }

    fn check_sampled(&self, rate: f64) -> Result<(), Reason> {
        if rate < 1.0 && random::fraction() >= rate {
            Err(Reason::SampleRate)
        } else if self.0.destination.is_limited(Category::Error) {
            Err(Reason::RateLimitBackoff)
        } else {
            Ok(())
        }
    }

    /// The throttle comes first, so that one noisy issue does not spend the project's budget.
    fn check_quotas(&self, issue: impl FnOnce() -> u64) -> Result<u64, Reason> {
        let held_back = match &self.0.settings.issue_throttle {
            Some(quota) => {
                self.0.throttle.get().admit(issue(), quota).ok_or(Reason::EventProcessor)?
            }
            None => 0,
        };
        match &self.0.settings.event_budget {
            Some(quota) if !lock(self.0.buffers.event_budget.get()).admit(quota) => {
                Err(Reason::RateLimitBackoff)
            }
            _ => Ok(held_back),
        }
    }

    /// An event that shows whether the project can be reached.
    pub(crate) fn test_envelope(&self) -> Envelope {
        let (client, mut fields) = (self.0, Fields::default());
        fields.push_text(
            &Key::new(Role::Message, ""),
            &format!("Test event for route `{}`", client.name),
        );
        let location =
            SourceLocation { target: env!("CARGO_CRATE_NAME").into(), ..SourceLocation::default() };
        let mut error =
            CapturedError::new(Level::Info, Mechanism::Direct, location, fields, Report::default());
        error.id = client.new_event_id();
        let mut event = error.into_event(client, ContextSnapshot::at(TracePosition::random()));
        client.scrubber.event(&mut event);
        let payload = event.fit_and_write(client.settings.normalize_depth).unwrap_or_default();
        Envelope {
            event_id: Some(event.id()),
            ..Item::single("event", Category::Error, &payload).into()
        }
    }
}

impl Body {
    fn attachments(&self) -> &[Attachment] {
        match self {
            Self::Captured(_, snapshot) | Self::Unscreened(_, snapshot) => &snapshot.attachments,
            Self::Event(event) => &event.attachments,
        }
    }

    /// The bytes that it holds, but for attachments.
    fn size(&self) -> usize {
        match self {
            Self::Captured(error, snapshot) | Self::Unscreened(error, snapshot) => {
                let own = error.size() + snapshot.span_fields.size();
                own + snapshot.breadcrumbs.size() + snapshot.shared_size(&mut Charged::default())
            }
            Self::Event(event) => heap::of_event(event),
        }
    }
}

impl Job for ErrorJob {
    fn quantities(&self) -> Quantities {
        let files =
            self.body.attachments().iter().map(|file| (Category::Attachment, file.quantity()));
        let update = self.session_update.as_ref().map(|_| (Category::Session, 1));
        [(Category::Error, 1)].into_iter().chain(files).chain(update).collect()
    }

    fn size(&self) -> usize {
        let files: usize = self.body.attachments().iter().map(|file| file.bytes.len()).sum();
        let stacks = self.stack.as_ref().map_or(0, Stack::size)
            + self.backtrace.as_ref().map_or(0, String::len);
        size_of::<Self>() + self.body.size() + files + stacks
    }

    fn encode(self: Box<Self>) -> Encoded {
        let (quantities, client) = (self.quantities(), &self.client);
        let screened = match self.body {
            Body::Captured(error, snapshot) => {
                Ok((error.into_event(client, snapshot), self.held_back))
            }
            Body::Unscreened(error, snapshot) => {
                ErrorPipeline(client).screen_later(error.into_event(client, snapshot))
            }
            Body::Event(event) => Ok((*event, self.held_back)),
        };
        let (mut event, held_back) = match screened {
            Ok(screened) => screened,
            Err(reason) => {
                let envelope = self.session_update.map(Envelope::from);
                return Encoded { envelope, dropped: vec![(reason, Category::Error, 1)] };
            }
        };
        if held_back > 0 {
            let throttle = Value::from_iter([("held_back", held_back)]);
            event.common.contexts.insert("throttle".into(), throttle);
        }
        if let Some(stack) = &self.stack {
            frames::attach(&mut event, client, stack, self.backtrace.as_deref(), &self.location);
        }
        client.scrubber.event(&mut event);
        event.fingerprint = grouping::fingerprint_of(&event);
        let Some(payload) = event.fit_and_write(client.settings.normalize_depth) else {
            return all_dropped(Reason::Invalid, quantities);
        };
        let mut items = vec![Item::single("event", Category::Error, &payload)];
        items.extend(event.attachments.iter().map(Attachment::to_item).chain(self.session_update));
        let dsc = self
            .segment
            .map_or_else(|| own_dsc(client, event.position.trace_id), |it| it.dsc_for(client));
        let envelope = Envelope { event_id: Some(event.id()), trace: Some(dsc.to_json()), items };
        Encoded { envelope: Some(envelope), dropped: Vec::new() }
    }
}
