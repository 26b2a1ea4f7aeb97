//! Reads what middleware logs about a failed request, and decides whether that is news.
//!
//! This is the one place that knows the words of tower-http and tracing-actix-web. The tests in
//! `tests/services` run both, and fail if those words change.

use tracing::Metadata;
use tracing::level_filters::LevelFilter;
use tracing::metadata::Kind;

use super::context::RecordContext;
use crate::client::Client;
use crate::context::conventions::{self, METHOD, PATH, PATTERN, named};
use crate::context::{Field, Fields, Key, Report, Role, Roles};
use crate::layer::state::last_failure;
use crate::layer::state::open_span::{Depth, OpenSpan};
use crate::layer::state::request_history::{Cause, Handler};
use crate::protocol::{Exception, ResponseStatus, SpanStatus};
use crate::router::explain::{hidden_by_filter, probe};
use crate::router::filters::Wants;
use crate::router::targets::is_served_request;
use crate::sys::diagnostics::WarnOnce;
use crate::sys::lock;

/// How `CatchPanicLayer` begins its message.
const PANIC_NOTICE: &str = "Service panicked";

/// The request that a middleware's event is about.
pub(crate) struct FailedRequest<'a> {
    context: RecordContext<'a>,
    /// The span that keeps its `RequestHistory`.
    owner: Option<&'a OpenSpan>,
    pub(crate) handler: Option<Handler>,
    /// Whether the event names no span that we know, as when a global filter hides that span.
    is_detached: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Assessment {
    /// `failed_request_status_codes` does not name its status.
    NoFailure,
    AlreadySent,
    /// With its status, if that is known.
    New(Option<ResponseStatus>),
}

impl<'a> FailedRequest<'a> {
    pub(crate) fn at(context: RecordContext<'a>, is_detached: bool) -> Self {
        let owner =
            context.span.and_then(|span| span.ancestors().find(|it| it.depth == Depth::Request));
        let handler = owner.and_then(|owner| lock(&owner.data).history.as_ref()?.handler.clone());
        Self { context, owner, handler, is_detached }
    }

    /// The handler's route, else that of the code around the middleware, else `home`.
    pub(crate) fn route(&self, home: Option<usize>) -> Option<usize> {
        let routing = self.context.routing;
        if let Some(handler) = &self.handler {
            return handler.route.as_ref()?.index_in(routing).or(home);
        }
        let around = self.context.spans().find(|span| !span.is_middleware);
        let around = around.and_then(|span| span.route.as_ref()?.index_in(routing));
        around.filter(|&route| !routing.is_closed(route)).or(home)
    }

    /// A route's `filter` may name only its own crates. Unless it also names the middleware, the
    /// failure is then judged as if the handler had logged it.
    pub(crate) fn wants_for_handlers_target(&self, route: usize, metadata: &Metadata<'_>) -> Wants {
        let routing = self.context.routing;
        let krate = metadata.target().split("::").next().unwrap_or_default();
        let is_named = routing.routes[route].filters.all()[0].to_string().contains(krate);
        self.handler.as_ref().filter(|_| !is_named).map_or(Wants::default(), |handler| {
            let as_handlers = probe(handler.metadata.target(), *metadata.level(), Kind::EVENT);
            routing.wants(route, None, &as_handlers, |_| LevelFilter::OFF)
        })
    }

    /// The fields of the middleware's spans, innermost first. No route needs to want those spans.
    fn span_fields(&self) -> Fields {
        let mut fields = Fields::default();
        for span in self.context.spans().filter(|span| span.depth != Depth::Inner) {
            lock(&span.data).fields.iter().for_each(|field| fields.push_field(field));
            if span.depth == Depth::Request {
                break;
            }
        }
        fields
    }

    /// Judges the report, and fails the request's transactions if it is about a failure.
    pub(crate) fn assess(
        &self,
        client: &Client,
        metadata: &'static Metadata<'static>,
        fields: &Fields,
        report: Option<&Report>,
    ) -> Assessment {
        // Our actix middleware has the error itself, of which `TracingLogger` logs only a text.
        if metadata.target().starts_with("tracing_actix_web")
            && (self.context.spans().any(|span| is_served_request(span.metadata))
                || self.is_detached && last_failure::take_answer(self.context.router))
        {
            return Assessment::AlreadySent;
        }
        let around = self.span_fields();
        let status = status_of(fields).or_else(|| conventions::response_status(around.iter()));
        if status.is_some_and(|status| !client.counts_as_failure(status)) {
            return Assessment::NoFailure;
        }
        if status.is_some() || *metadata.level() == tracing::Level::ERROR {
            self.fail_transactions(status.map_or(SpanStatus::InternalError, |it| it.span_status()));
        }

        let (router, cause) = (self.context.router, cause_of(fields, &around, report));
        let is_repeated_on_thread = match (&cause, status) {
            (Cause::Panic, _) => {
                let message = fields.text(Role::Message).and_then(|it| it.split_once(": "));
                last_failure::is_same_panic(router, message.map(|(_, message)| message))
            }
            (_, Some(status)) => {
                self.is_detached && last_failure::is_same_status(router, status.as_http())
            }
            _ => false,
        };
        let is_served = self.context.request().is_some_and(|request| request.is_served());
        let is_repeated_in_request = self.owner.is_some_and(|owner| {
            owner.with_history(|history| {
                if !is_served {
                    history.start_anew_if_seen(std::ptr::from_ref(metadata).addr());
                }
                history.has_sent(&cause, client.group)
            })
        });
        if is_repeated_on_thread || is_repeated_in_request {
            return Assessment::AlreadySent;
        }
        if self.owner.is_none() && status.is_some() {
            warn_of_hidden_span(metadata);
        }
        Assessment::New(status)
    }

    pub(crate) fn fail_transactions(&self, status: SpanStatus) {
        let handlers = self.handler.as_ref().and_then(|handler| handler.segment.as_ref());
        let own = self.context.span.and_then(|span| {
            let (segment, request) = (span.segment.as_ref()?, span.request.as_ref()?);
            std::sync::Arc::ptr_eq(&segment.request, request).then(|| segment.current())
        });
        handlers.into_iter().chain(own).for_each(|segment| segment.fail(status));
    }

    /// Adds what the request's spans know, and a fingerprint that tells its handler from others.
    pub(crate) fn describe(
        &self,
        client: &Client,
        status: Option<ResponseStatus>,
        fields: &mut Fields,
        report: &mut Option<(&'static str, Report)>,
    ) {
        // An isolated handler learns nothing from the host's middleware.
        let is_ours = |span: &OpenSpan| span.group() == client.group;
        let around =
            if self.owner.is_some_and(is_ours) { self.span_fields() } else { Fields::default() };
        let text = |names| named(around.iter(), names).map(Field::to_text);
        let by_span = self.handler.as_ref().map(|it| it.metadata).filter(|it| it.is_span());
        let is_grpc = matches!(status, Some(ResponseStatus::Grpc(_)));
        let by_name =
            around.text(Role::Name).filter(|_| around.text(Role::NameSource) == Some("route"));
        let endpoint = by_name.map(str::to_owned).unwrap_or_else(|| {
            let by_path = |segments| Some(path_start(&text(PATH)?, segments));
            let handler = text(PATTERN)
                .or_else(|| is_grpc.then(|| by_path(usize::MAX))?)
                .or_else(|| by_span.map(|span| [span.target(), span.name()].join("::")))
                .or_else(|| by_path(2))
                .or_else(|| Some(path_start(around.text(Role::Name)?.split_once(' ')?.1, 2)));
            [text(METHOD), handler].into_iter().flatten().collect::<Vec<_>>().join(" ")
        });

        if report.is_none() {
            *report = take_report(fields, &around, &endpoint, status).map(|report| ("", report));
        }
        if !fields.roles().has(Role::Fingerprint) {
            let is_status_alone = conventions::response_status(fields.iter()).is_some()
                || named(fields.iter(), &["classification"]).is_some();
            let status = status.map(|status| status.to_string());
            let fingerprint =
                match status.filter(|_| is_status_alone && !fields.roles().has(Role::Error)) {
                    Some(status) => format!("{endpoint},{status}"),
                    None => format!("{{{{ default }}}},{endpoint}"),
                };
            fields.push_text(&Key::new(Role::Fingerprint, "sentry.fingerprint"), &fingerprint);
        }
        let is_missing = |field: &Field<'_>| named(fields.iter(), &[field.name()]).is_none();
        let missing = around.filtered(|field| Roles::PLAIN.has(field.role) && is_missing(field));
        missing.iter().for_each(|field| fields.push_field(field));
    }
}

/// Gives a title to a report whose own words say nothing of what went wrong.
fn take_report(
    fields: &mut Fields,
    around: &Fields,
    endpoint: &str,
    status: Option<ResponseStatus>,
) -> Option<Report> {
    let on_span = |name| named(around.iter(), &[name])?.text();
    if let Some((display, debug)) = on_span("exception.message").zip(on_span("exception.details")) {
        // The message is a fixed sentence, and then the same `Debug` text.
        *fields = fields.filtered(|field| field.role != Role::Message);
        return Some(Report::from_display_and_debug(display, debug));
    }
    let classification = named(fields.iter(), &["classification"])?.text()?;
    let (kind, text) = match status {
        Some(status @ ResponseStatus::Http(_)) => {
            (format!("HTTP {status}"), format!("{endpoint} failed"))
        }
        Some(status) => (format!("gRPC {}", status.span_status()), format!("{endpoint} failed")),
        None => return Some(Report::from_text(classification.trim_start_matches("Error: "))),
    };
    Some(Report { exceptions: vec![Exception::new(kind, text)], ..Report::default() })
}

/// The status in an event's own fields.
fn status_of(fields: &Fields) -> Option<ResponseStatus> {
    let classified = || match named(fields.iter(), &["classification"])?.text()?.split_once(": ")? {
        ("Status code", status) => conventions::http_status(status),
        ("Code" | "Status", status) => ResponseStatus::parse_grpc(status.split(':').next()?),
        _ => None,
    };
    let plain =
        || conventions::http_status(&named(fields.iter(), &["status", "status_code"])?.to_text());
    conventions::response_status(fields.iter()).or_else(classified).or_else(plain)
}

fn cause_of(fields: &Fields, around: &Fields, report: Option<&Report>) -> Cause {
    if fields.text(Role::Message).is_some_and(|message| message.starts_with(PANIC_NOTICE)) {
        return Cause::Panic;
    }
    let classified = named(fields.iter(), &["classification"]).and_then(|it| it.text());
    let on_span = ["exception.message", "exception.details"]
        .map(|name| named(around.iter(), &[name])?.text());
    let exceptions = report.iter().flat_map(|it| &it.exceptions).map(|it| it.message.as_str());
    let texts = on_span.into_iter().chain([classified.and_then(|it| it.strip_prefix("Error: "))]);
    let texts: Vec<_> = texts.flatten().chain(exceptions).map(str::to_owned).collect();
    if texts.is_empty() { Cause::Unstated } else { Cause::Error(texts) }
}

/// The first segments of a URL's path. Raw paths hold ids, and would make an issue of each.
fn path_start(url: &str, segments: usize) -> String {
    let url = url.split(['?', '#']).next().unwrap_or_default();
    let path = url.split_once("://").map_or(url, |(_, rest)| rest);
    let is_id = |segment: &str| {
        segments != usize::MAX && segment.len() != 2 && segment.contains(char::is_numeric)
            || segment.parse::<u64>().is_ok()
    };
    let kept = path.split('/').skip(1).take(segments);
    kept.flat_map(|segment| ["/", if is_id(segment) { "*" } else { segment }]).collect()
}

fn warn_of_hidden_span(metadata: &Metadata<'_>) {
    static HIDDEN: WarnOnce = WarnOnce::new();
    let krate = metadata.target().split("::").next().unwrap_or_default();
    HIDDEN.warn(format_args!(
        "a failure that `{krate}` logged could not be given to its handler: unless `ServerLayer` is used, {}",
        hidden_by_filter("the request's span", krate, tracing::Level::DEBUG)
    ));
}
