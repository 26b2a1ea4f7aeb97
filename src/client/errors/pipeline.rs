//! Decides whether an error is sent, and queues it.
//!
//! Every check that can drop an error comes before its stack is captured. Without hooks the calling
//! thread only copies bytes. With them the event is built on the spot, as the hint lends the
//! original error.

use std::sync::Arc;

use super::captured::CapturedError;
use super::job::{Body, ErrorJob};
use crate::client::attachments;
use crate::client::hooks::run_hooks;
use crate::client::route::Client;
use crate::client::snapshot::ContextSnapshot;
use crate::client::traces::{Request, Segment};
use crate::config::hooks::Hint;
use crate::context::{Fields, Key, Report, Role, SourceLocation};
use crate::grouping;
use crate::protocol::{
    Attachment, Category, Envelope, Event, EventId, Exception, Health, Item, Level, Mechanism,
    Reason, TracePosition,
};
use crate::stacktrace::Stack;
use crate::sys::{lock, random};

pub(crate) struct ErrorPipeline<'a>(pub(crate) &'a Arc<Client>);

impl ErrorPipeline<'_> {
    /// Returns the event's id, unless it was dropped. `snapshot` and `stack` are taken only if needed.
    pub(crate) fn capture(
        &self,
        error: CapturedError,
        hint: &Hint<'_>,
        request: Option<&Request>,
        snapshot: impl FnOnce() -> ContextSnapshot,
        stack: impl FnOnce() -> Stack,
    ) -> Option<EventId> {
        self.submit(error, hint, request, snapshot, stack, || {
            request.inspect(|request| request.note_session(self.0, Health::Errored));
            self.0.update_session(|session| session.count_error(Health::Errored))
        })
    }

    /// For a panic or a crash, in the background. Inside the panic hook, a user's hook that panicked
    /// would abort the process, and one that took a lock of the panicking code would hang.
    pub(crate) fn capture_unhandled(
        &self,
        error: CapturedError,
        snapshot: ContextSnapshot,
        stack: Stack,
        count_in_session: impl FnOnce() -> Option<Item>,
    ) -> Option<EventId> {
        let hint = Hint { route: &self.0.name, error: None, metadata: None };
        self.submit(error, &hint, None, || snapshot, || stack, count_in_session)
    }

    /// `count_in_session` returns the session's update, if one is due.
    pub(crate) fn submit(
        &self,
        mut error: CapturedError,
        hint: &Hint<'_>,
        request: Option<&Request>,
        snapshot: impl FnOnce() -> ContextSnapshot,
        stack: impl FnOnce() -> Stack,
        count_in_session: impl FnOnce() -> Option<Item>,
    ) -> Option<EventId> {
        let (client, mut segment, mut session_update) = (self.0, None, None);
        if error.id == EventId::NIL {
            error.id = client.new_event_id();
        }
        let files = error.built.iter_mut().flat_map(|parts| parts.event.attachments.drain(..));
        let files: Vec<_> = files.collect();
        let (id, location, backtrace) =
            (error.id, error.location.clone(), error.report.backtrace.take());
        let (recall, crash) = (error.recall.take(), error.crash.take());
        let count_in_session = || session_update = count_in_session();
        let snapshot = |fields: &Fields| {
            let mut snapshot = snapshot().with_own_user(fields);
            snapshot.attachments.extend(files);
            segment.clone_from(&snapshot.segment);
            snapshot
        };
        match self.screen(error, hint, snapshot, count_in_session) {
            Ok((mut body, held_back)) => {
                self.fit_attachments(&mut body);
                self.note_failure(segment.as_deref(), request);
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
                    recall,
                    crash,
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

    /// Tells the trace around an error that it has failed, which may have it kept.
    pub(crate) fn note_failure(&self, segment: Option<&Segment>, request: Option<&Request>) {
        match (segment, request) {
            (Some(segment), _) => segment.note_error(self.0),
            (None, Some(request)) => request.keep().fail(self.0.group),
            (None, None) => {}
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
        if !has_hooks {
            self.check_ignored(error.message(), &error.report.exceptions)?;
            count_in_session(error.level, &error.report.exceptions);
            self.check_sampled(settings.sample_rate)?;
            let held_back = self.check_quotas(|| error.issue())?;
            let snapshot = snapshot(&error.fields);
            return Ok((Body::Captured(Box::new((error, snapshot))), held_back));
        }
        // A session counts what the hooks keep, sampled or not, and a sampler needs the event.
        let samples_early = !self.0.counts_sessions() && hooks.error_sampler.is_none();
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

    /// Attachments must not cost their error its place in the queue. So each mirror checks again for
    /// itself, and so does the encoder.
    fn fit_attachments(&self, body: &mut Body) {
        let (destination, size) = (&self.0.destination, body.size());
        let files = match body {
            Body::Captured(captured) => &mut captured.1.attachments,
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
