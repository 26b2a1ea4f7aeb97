//! The messages that refuse a configuration written in code. [`refusal`] checks that none shows a key.

use std::time::Duration;
use std::{fmt, io};

use tracing_sentry_router::{Builder, Route, Router};

use crate::observe::{KEY, dsn, refusal};

fn billing(change: impl FnOnce(Route) -> Route) -> Builder {
    Router::builder().route("billing", change(Route::new(dsn("1"))))
}

#[test]
fn a_bad_dsn_names_the_route_the_cause_and_the_fix() {
    for (dsn, cause) in [
        (KEY.to_owned(), "does not start with `https://` or `http://`"),
        (format!("{KEY}@sentry.invalid/1"), "does not start with `https://` or `http://`"),
        (format!("https://{KEY}"), "has no key before an `@`"),
        (
            format!("https://{KEY} @sentry.invalid/1"),
            "has a space or another stray character in its key",
        ),
        (format!("https://{KEY}@/1"), "has no valid host after the `@`"),
        (
            format!("https://{KEY}@sentry.invalid:x/1"),
            "has a port that is not a number from 1 to 65535",
        ),
        (format!("https://{KEY}@sentry.invalid/"), "has no project id after the host"),
        (format!("{}|off", dsn("1")), "does not start with `https://` or `http://`"),
    ] {
        let fix = "copy the whole DSN from the project's Client Keys page in Sentry";
        let expected = format!("route `billing`: `dsn`: the DSN {cause}; {fix}");
        assert_eq!(refusal(Router::builder().route("billing", dsn)), expected);
    }
}

#[test]
fn a_bad_value_names_the_route_the_option_and_the_fix() {
    type Change = fn(Route) -> Route;
    let cases: [(Change, &str); 16] = [
        (
            |r| r.traces_sample_rate(25.0),
            "`traces_sample_rate`: `25` is not a rate from 0 to 1; for 25%, write 0.25",
        ),
        (
            |r| r.sample_rate(f64::NAN),
            "`sample_rate`: `NaN` is not a rate from 0 to 1; write a number such as 0.25",
        ),
        (
            |r| r.sample_rate(-0.5),
            "`sample_rate`: `-0.5` is not a rate from 0 to 1; write a number such as 0.25",
        ),
        (
            |r| r.release("fix/login"),
            "`release`: Sentry discards `fix/login` for the slash in it; write `-` there",
        ),
        (|r| r.release("latest"), "`release`: Sentry reserves `latest`; choose another name"),
        (
            |r| r.environment("a\tb"),
            "`environment`: `a\\tb` has a tab, a line break or the like in it; remove that",
        ),
        (
            |r| r.dist("x86 64"),
            "`dist`: Sentry discards `x86 64`; use only letters, digits and `_.-`",
        ),
        (
            |r| r.tag("a/b", "c"),
            "`tags`: `a/b` is not a tag's key; use only letters, digits and `_.:-`",
        ),
        (|r| r.tag("user", "c"), "`tags`: Sentry reserves the tag `user`; choose another key"),
        (
            |r| r.org_id("acme"),
            "`org_id`: `acme` is not a number; for the host `o123.ingest.sentry.io`, write 123",
        ),
        (
            |r| r.max_connections(0),
            "`max_connections`: `0` is not allowed; write a whole number from 1 to 64, in digits only",
        ),
        (
            |r| r.max_queue_bytes(0),
            "`max_queue_bytes`: nothing fits in 0 bytes; write a size such as `16 MiB`",
        ),
        (
            |r| r.issue_throttle(5, Duration::ZERO),
            "`issue_throttle`: a time of 0 lets nothing through; write one such as `30s`",
        ),
        (
            |r| r.failed_request_status_codes([5..=6]),
            "`failed_request_status_codes`: `5..=6` is not an HTTP status; write one such as `429`, or a range such as `500-599`",
        ),
        (
            |r| r.ignore_errors(["regex:(a"]),
            "`ignore_errors`: `(a` is not a valid regular expression (unclosed group); put `\\` before a sign that stands for itself",
        ),
        (
            |r| r.targets(["*_sys"]),
            "`targets`: the target `*_sys` has a `*` before its end; only a last `*` is allowed, as in `acme_*`",
        ),
    ];
    for (change, message) in cases {
        assert_eq!(refusal(billing(change)), format!("route `billing`: {message}"));
    }
}

#[test]
fn a_release_is_refused_only_past_sentrys_length() {
    assert!(billing(|route| route.release("é".repeat(200))).build().is_ok());
    let message = refusal(billing(|route| route.release("é".repeat(201))));
    assert!(message.ends_with("is too long for Sentry; shorten it to 200 characters"), "{message}");
}

#[test]
fn routes_that_contradict_each_other_are_refused() {
    let copy = "give it once, and for a copy to two projects write `DSN1|DSN2`";
    let plain = || billing(|route| route);
    assert_eq!(
        refusal(plain().route("billing", "off")),
        format!("route `billing`: it is given twice; {copy}")
    );
    assert_eq!(
        refusal(plain().route("pay", Route::new("off").targets(["billing"]))),
        format!(
            "route `pay`: the target `billing` is given twice, first to route `billing`; {copy}"
        ),
    );
    assert_eq!(
        refusal(
            billing(Route::claims::<fmt::Error>)
                .route("pay", Route::new("off").claims::<io::Error>().claims::<fmt::Error>())
        ),
        "route `pay`: `core::fmt::Error` is already claimed by route `billing`; let one route claim it",
    );
    assert_eq!(
        refusal(plain().route("pay", Route::new(dsn("1")).max_retries(1))),
        "route `pay`: it shares the project https://sentry.invalid/1 with route `billing`, but differs in \
         `max_retries`; set that alike on both, or as a shared option",
    );
}

#[test]
fn reserved_names_and_a_fallback_that_inherits_are_refused() {
    assert_eq!(
        refusal(Router::builder().route("off", dsn("1"))),
        "route `off`: the name is reserved; choose another, and set `targets`",
    );
    assert_eq!(
        refusal(Router::builder().route("fallback", dsn("1"))),
        "route `fallback`: the name is reserved; set the fallback, which takes no name, or choose another",
    );
    assert_eq!(
        refusal(Router::builder().fallback("inherit")),
        "route `fallback`: `dsn`: the fallback has nothing to inherit from; give it a DSN, or `off`",
    );
}

#[test]
fn a_dsn_in_the_wrong_place_is_not_shown() {
    assert_eq!(
        refusal(Router::builder().route(dsn("1"), "billing")),
        "route `https://***@sentry.invalid/1`: the name looks like a DSN; give the name first, then the DSN",
    );
    for builder in [
        billing(|route| route.targets([dsn("1")])),
        billing(|route| route.filter(dsn("1"))),
        billing(|route| route.release(dsn("1"))),
        billing(|route| route.tag(dsn("1"), dsn("1"))),
        billing(|route| route.ignore_errors([format!("regex:({}", dsn("1"))])),
        Router::builder().spotlight(dsn("1")),
    ] {
        assert!(refusal(builder).contains("https://***@sentry.invalid/1"));
    }
}

#[test]
fn debug_hides_a_proxys_password_and_keeps_its_host() {
    for proxy in [
        "http://ann:hunter2@proxy.invalid:3128",
        "ann:hunter2@proxy.invalid",
        "http://ann:a@hunter2@proxy.invalid",
    ] {
        let shown = format!("{:?}", billing(|route| route.https_proxy(proxy)).http_proxy(proxy));
        assert!(!shown.contains("hunter2") && shown.contains("***@proxy.invalid"), "{shown}");
    }
}

#[test]
fn the_longest_times_are_taken_without_overflow() {
    let router =
        billing(|route| route.request_timeout(Duration::MAX).event_budget(u32::MAX, Duration::MAX));
    let sent = crate::observe::errors_from(router.shutdown_timeout(Duration::MAX), &["billing"]);
    assert_eq!(sent.errors(), ["1: billing"]);
}
