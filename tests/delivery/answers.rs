//! What each status means.

use test_support::{FakeSentry, Reply, in_own_process};
use tracing_sentry_router::{Category, Reason, VerifyErrorKind};

use crate::harness::*;

#[test]
fn a_refusal_is_final_and_reported() {
    for code in [400, 401, 403, 404, 413, 500, 502, 503, 504] {
        let (sentry, requests) = scripted(vec![status(code)]);

        let (router, is_delivered) = deliver(app(sentry.dsn("app")), || errors(1));

        assert!(!is_delivered, "{code}");
        assert_eq!(stats(&router).dropped_for(Category::Error, Reason::SendError), 1, "{code}");
        assert_eq!(sentry.project("app").reported("send_error", "error"), 1, "{code}");
        assert_eq!(requests(), 2, "{code}");
    }
}

#[test]
fn only_gateway_errors_are_retried_on_request() {
    let (sentry, _) = scripted([502, 503, 504, 200, 500].map(status).to_vec());
    let (router, is_delivered) =
        deliver(app(sentry.dsn("app")).retry_gateway_errors(true), || errors(1));
    assert!(is_delivered);

    run(&router, || errors(1));

    assert!(!router.flush(test_support::PATIENCE));
    assert_eq!(sentry.project("app").errors().len(), 1);
}

#[test]
fn no_redirect_is_followed() {
    let (elsewhere, requests_elsewhere) = scripted(Vec::new());
    let location = format!("http://{}/api/1/envelope/", elsewhere.address());
    for code in [301, 302, 303, 307, 308] {
        let (sentry, _) = scripted(vec![Reply::Status(code, vec![("Location", location.clone())])]);

        let (router, _) = deliver(app(sentry.dsn("app")), || errors(1));

        assert_eq!(stats(&router).dropped_for(Category::Error, Reason::SendError), 1, "{code}");
    }
    assert_eq!(requests_elsewhere(), 0);
}

#[test]
fn a_success_with_an_endless_body_is_still_a_success() {
    let head = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n".to_vec();
    let (sentry, requests) = scripted(vec![Reply::Endless(head, b"4\r\nmore\r\n".to_vec())]);

    let (_, is_delivered) = deliver(app(sentry.dsn("app")), || errors(1));

    assert!(is_delivered);
    assert_eq!(requests(), 1);
}

#[test]
fn a_refused_key_is_warned_of_once_and_not_shown() {
    let Some(stderr) = in_own_process(|| {
        let sentry = FakeSentry::replying(|request| {
            let echo = format!("unknown\x1b[31m\n{}", request.headers["x-sentry-auth"]);
            Reply::Raw(format!("HTTP/1.1 403 Forbidden\r\nConnection: close\r\n\r\n{echo}").into())
        });
        deliver(app(sentry.dsn("app")), || errors(20));
    }) else {
        return;
    };

    let [warning] = warnings(&stderr)[..] else { panic!("{stderr}") };
    assert!(warning.contains("403 (unknown") && warning.contains("Client Keys"), "{warning}");
    assert!(!stderr.contains("5ec2e7") && !stderr.contains('\x1b'), "{stderr}");
}

#[test]
fn a_test_event_names_what_went_wrong() {
    for (reply, kind) in [
        (status(401), VerifyErrorKind::KeyRefused),
        (status(429), VerifyErrorKind::RateLimited),
        (status(500), VerifyErrorKind::Rejected),
        (Reply::Reset, VerifyErrorKind::Connect),
    ] {
        let (sentry, _) = scripted(vec![reply]);
        assert_eq!(verify_error(app(sentry.dsn("app"))).kind(), kind);
    }
    let (silent, _) = scripted(vec![Reply::Silence]);
    let error = verify_error(app(silent.dsn("app")).request_timeout(BRIEFLY));
    assert_eq!(error.kind(), VerifyErrorKind::Timeout);
}
