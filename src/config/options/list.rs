//! Every option, declared once. Its setters, file key, variable, default and check all come from
//! its entry here; [`declare`](super::declare) explains the form.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::declare::{Group, resolved_struct};
use super::types::{Destination, ProfileLifecycle, Quota, SessionMode, TraceLifecycle};
use super::{read, units, value::Value};
use crate::config::{filter::Filter, patterns::Patterns, text::hide_secrets};

macro_rules! route_options {
    ($declare:ident) => {
        $declare! {
            /// What only a route has.
            RouteSettings {
                dsn(none): Destination => from read::destination;
                /// Sets the crates and modules that this route owns: `billing`, `billing::ledger`, the
                /// family `acme_*`, or `*` for all that no other route owns.
                ///
                /// Default: the route's name.
                targets(list): Option<Vec<String>> => from read::targets;
                /// Keeps this route apart, for another company's project: it neither gets nor gives
                /// breadcrumbs, span fields, user or flags, and has a sampling context of its own.
                isolated(bool): bool = "false" => from read::boolean;
                /// Sets whether the route's consent switch starts on.
                enabled(bool): bool = "true" => from read::boolean;
            }
        }
    };
}

macro_rules! data_options { ($declare:ident) => { $declare! {
    /// What a route collects and sends.
    Settings {
        /// Sets the version of the code, such as `billing@1.4.0`. Unset by default.
        release(text): Option<String> => from read::release;
        /// Tells builds of one release apart. Unset by default.
        dist(text): Option<String> => from read::dist;
        /// Names the deployment, such as `staging`.
        environment(text): String = "production" => from read::environment;
        /// Names this machine. Empty text sends no name.
        ///
        /// Default: the host name.
        server_name(text): Option<String> => from read::server_name;
        /// Adds a tag to all that is sent. An empty value removes a shared tag. None by default.
        tags(tag): BTreeMap<String, String> => add read::tags;

        /// Sets what the layer sees at all, in the syntax of `RUST_LOG`. The other filters narrow it.
        filter(text): Arc<Filter> = "info" => from read::filter;
        /// Sets which events become Sentry errors.
        event_filter(text): Arc<Filter> = "error" => from read::filter;
        /// Sets which events become breadcrumbs.
        breadcrumb_filter(text): Arc<Filter> = "trace" => from read::filter;
        /// Sets which events become Sentry logs.
        log_filter(text): Arc<Filter> = "off" => from read::filter;
        /// Sets which spans are timed and sent.
        span_filter(text): Arc<Filter> = "trace" => from read::filter;
        /// Sets which events may carry metrics.
        metric_filter(text): Arc<Filter> = "off" => from read::filter;
        /// Takes [`filter`](Self::filter) from `RUST_LOG` when that is set. Turning up console
        /// output then sends more data off the machine.
        use_rust_log(bool): bool = "false" => from read::boolean;

        /// Sets the share of errors to send, from `0.0` to `1.0`.
        sample_rate(f64): f64 = "1" => from units::rate;
        /// Sets whether errors carry a stack trace.
        attach_stacktrace(bool): bool = "true" => from read::boolean;
        /// Sets whether panics are reported.
        capture_panics(bool): bool = "true" => from read::boolean;
        /// Marks frames in these modules as your own, beside the route's targets. None by default.
        in_app_include(list): Vec<String> => from read::modules;
        /// Marks frames in these modules as not your own. None by default.
        in_app_exclude(list): Vec<String> => from read::modules;
        /// Sets how many source lines are sent on each side of a frame, up to 50.
        context_lines(usize): usize = "0" => from units::count::<usize, 0, 50>;
        /// Sets how many breadcrumbs an error carries, up to 10,000.
        max_breadcrumbs(usize): usize = "100" => from units::count::<usize, 0, 10_000>;
        /// Sets how many levels of nested data are kept, from 1 to 64.
        normalize_depth(usize): usize = "5" => from units::count::<usize, 1, 64>;
        /// Drops errors that match a pattern: a substring, or `regex:` and a regular expression.
        /// None by default.
        ignore_errors(list): Patterns => from read::patterns;
        /// Sends at most `count` errors of one issue in each `period`. Off by default.
        issue_throttle(quota): Option<Quota> => from units::quota;
        /// Sends at most `count` errors in each `period`. Off by default.
        event_budget(quota): Option<Quota> => from units::quota;
        /// Sets how many bytes of attachments one event may carry in all.
        max_attachment_size(usize): usize = "10 MiB" => from units::bytes;

        /// Sets whether personal data that is gathered automatically, such as IP addresses, is sent.
        send_default_pii(bool): bool = "false" => from read::boolean;
        /// Replaces the list of keys whose values become `[Filtered]`.
        ///
        /// Default: the built-in list.
        scrub_keys(list): Option<Vec<String>> => from read::words;
        /// Adds keys whose values become `[Filtered]`. Every call and source adds to the list, and
        /// a route's keys add to the shared ones. None by default.
        extra_scrub_keys(list): Vec<String> => add read::more_words;
        /// Adds patterns that become `[Filtered]` inside any value: a substring, or `regex:` and a
        /// regular expression. They add up as [`extra_scrub_keys`](Self::extra_scrub_keys) do.
        /// None by default.
        scrub_values(list): Patterns => add read::more_patterns;

        /// Sets the share of traces to send, from `0.0` to `1.0`. `0.0` starts no trace, but
        /// continues an incoming one.
        ///
        /// Unset by default: errors are sent, traces are not.
        traces_sample_rate(f64): Option<f64> => from units::optional_rate;
        /// Sends the whole trace of each request that sent an error or whose root span failed,
        /// whatever the sample rate.
        keep_failed_traces(bool): bool = "false" => from read::boolean;
        /// Sends the whole trace of each request whose root span took at least this long, whatever
        /// the sample rate. Off by default.
        keep_slow_traces(duration): Option<Duration> => from units::threshold;
        /// Keeps at most `count` failed or slow traces in each `period`, for each project. Beyond
        /// that, the ordinary sample rate applies.
        keep_traces_budget(quota): Option<Quota> = "500/10m" => from units::quota;
        /// Sets whether the sampling decision of an incoming trace is followed.
        trust_remote_sampling(bool): bool = "true" => from read::boolean;
        /// Sets whether spans are sent as transactions or streamed.
        trace_lifecycle(TraceLifecycle): TraceLifecycle = "static" => from read::choice::<TraceLifecycle>;
        /// Drops spans whose name matches a pattern: a substring, or `regex:` and a regular
        /// expression. None by default.
        ignore_spans(list): Patterns => from read::patterns;
        /// Drops transactions whose name matches a pattern: a substring, or `regex:` and a regular
        /// expression. None by default.
        ignore_transactions(list): Patterns => from read::patterns;
        /// Gives trace headers only to URLs that match a pattern: a substring, or `regex:` and a
        /// regular expression. An empty list gives them to none.
        ///
        /// Unset by default: all URLs get them.
        trace_propagation_targets(list): Option<Patterns> => from read::patterns;
        /// Sets whether the W3C `traceparent` header is sent too, and continued when it comes in.
        propagate_traceparent(bool): bool = "false" => from read::boolean;
        /// Sets the number of your Sentry organisation. Traces of another are not continued.
        ///
        /// Default: the number in a hosted DSN.
        org_id(text): Option<String> => from read::org_id;
        /// Sets whether an incoming trace is also refused when only one side names an organisation.
        strict_trace_continuation(bool): bool = "false" => from read::boolean;
        /// Sets the HTTP statuses that count as a failed request.
        failed_request_status_codes(ranges): Vec<RangeInclusive<u16>> = "500-599" => from units::statuses;

        /// Sets the share of sampled transactions to profile, from `0.0` to `1.0`. Needs the
        /// `profiling` feature. Unset by default.
        profiles_sample_rate(f64): Option<f64> => from units::optional_rate;
        /// Sets whether sessions are counted for release health.
        auto_session_tracking(bool): bool = "false" => from read::boolean;
        /// Sets what counts as one session.
        session_mode(SessionMode): SessionMode = "application" => from read::choice::<SessionMode>;
    }
}}}

macro_rules! delivery_options {
    ($declare:ident) => {
        $declare! {
            /// How data reaches one project. Routes that name the same DSN must agree on these.
            #[derive(PartialEq)]
            DeliverySettings {
                /// Sets how many bytes may wait in memory for one project.
                max_queue_bytes(usize): usize = "16 MiB" => from units::some_bytes;
                /// Sets how many requests to one project may run at once, from 1 to 64.
                max_connections(usize): usize = "4" => from units::count::<usize, 1, 64>;
                /// Sets how long connecting may take.
                connect_timeout(duration): Duration = "5s" => from units::some_duration;
                /// Sets how long a whole request may take.
                request_timeout(duration): Duration = "30s" => from units::some_duration;
                /// Sets how often a request that failed on the network is tried again.
                max_retries(u32): u32 = "10" => from units::count::<u32, 0, { u32::MAX }>;
                /// Sets whether 502, 503 and 504 are retried too, for a server behind a proxy.
                retry_gateway_errors(bool): bool = "false" => from read::boolean;
                /// Sets whether Sentry is told how much was dropped, and why.
                send_client_reports(bool): bool = "true" => from read::boolean;
                /// Sets whether a project that cannot keep up gets fewer traces for a while.
                enable_backpressure_handling(bool): bool = "true" => from read::boolean;
                /// Keeps what cannot be sent in this folder, to send later or in the next run. Off by default.
                spool_dir(path): Option<PathBuf> => from read::path;
                /// Sets how many bytes the spool may hold for one project.
                spool_max_bytes(usize): usize = "64 MiB" => from units::some_bytes;
                /// Sets how long the spool keeps an envelope.
                spool_max_age(duration): Duration = "5d" => from units::period;
                /// Sets the proxy for `http` DSNs.
                ///
                /// Default: the `HTTP_PROXY` variable.
                http_proxy(text): Option<String> => from read::text;
                /// Sets the proxy for `https` DSNs.
                ///
                /// Default: the `HTTPS_PROXY` variable.
                https_proxy(text): Option<String> => from read::text;
                /// Sets the hosts that are reached without a proxy, separated by commas.
                ///
                /// Default: the `NO_PROXY` variable.
                no_proxy(text): Option<String> => from read::joined;
                /// Names a PEM file of further certificate authorities to trust. Unset by default.
                ca_certs(path): Option<PathBuf> => from read::path;
            }
        }
    };
}

macro_rules! router_options { ($declare:ident) => { $declare! {
    /// What holds for the whole process, and so not for one route.
    RouterSettings {
        /// Sets how long the program may wait at exit for what is still unsent.
        shutdown_timeout(duration): Duration = "2s" => from units::duration;
        /// Sets whether returning from `main` or `process::exit` flushes by itself. On Windows,
        /// `process::exit` never does.
        flush_on_exit(bool): bool = "true" => from read::boolean;
        /// Sets whether SIGTERM and SIGINT flush before the process dies by them, on Unix. A signal that
        /// the program handles itself is left to it.
        flush_on_signal(bool): bool = "false" => from read::boolean;
        /// Sets whether SIGSEGV, SIGBUS, SIGILL, SIGFPE and SIGABRT are reported, on Linux. That includes a
        /// stack overflow and a failed allocation.
        capture_crashes(bool): bool = "false" => from read::boolean;
        /// Names further crates or modules that are middleware. An error that they log goes to the
        /// route of the request's handler, as those of tower-http and tracing-actix-web do. Every
        /// call and source adds to the list.
        middleware(list): Vec<String> => add read::more_words;
        /// Sets whether the client explains on stderr what it is doing.
        debug(bool): bool = "false" => from read::boolean;
        /// Copies everything to Spotlight, Sentry's local viewer. Takes `true` for
        /// `http://localhost:8969/stream`, or another URL.
        spotlight(display): Option<String> = "false" => add read::spotlight;
        /// Sets the chance, drawn once, that this process is profiled continuously. Needs the
        /// `profiling` feature.
        profile_session_sample_rate(f64): f64 = "0" => from units::rate;
        /// Sets when the continuous profiler runs.
        profile_lifecycle(ProfileLifecycle): ProfileLifecycle = "manual" => from read::choice::<ProfileLifecycle>;
        /// Sets whether the program is profiled from the router's creation until it says that it is
        /// ready. Needs the `profiling` feature.
        profile_launch(bool): bool = "false" => from read::boolean;
    }
}}}

route_options!(resolved_struct);
data_options!(resolved_struct);
delivery_options!(resolved_struct);
router_options!(resolved_struct);

pub(crate) use {data_options, delivery_options, route_options, router_options};
