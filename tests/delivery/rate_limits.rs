//! Limits that the server sets.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use test_support::{FakeSentry, PATIENCE, Reply};
use tracing_sentry_router::data::Attachment;
use tracing_sentry_router::{Category, Reason};

use crate::harness::*;

/// Which of an error, a transaction and a log get through after `reply`.
fn passing_after(reply: Reply) -> [bool; 3] {
    let (sentry, _) = scripted(vec![reply]);
    let (router, _) = deliver(app(sentry.dsn("app")), || errors(1));
    let before = stats(&router);

    run(&router, || {
        errors(1);
        transactions(1);
        log();
    });
    router.flush(PATIENCE);

    let after = stats(&router);
    [Category::Error, Category::Transaction, Category::LogItem].map(|category| {
        let sent = after.sent(category) - before.sent(category);
        let held = |stats: &tracing_sentry_router::ProjectStats| {
            stats.dropped_for(category, Reason::RateLimitBackoff)
        };
        assert_eq!(sent + held(&after) - held(&before), 1, "{after}");
        sent == 1
    })
}

#[test]
fn the_header_pauses_only_the_categories_that_it_names() {
    for code in [200, 429] {
        for (limits, expected) in [
            ("600:error:project", [false, true, true]),
            ("600.5 : transaction ; span : organization", [true, false, true]),
            ("600:span:key", [true, true, true]),
            ("600:log_byte:project:quota:ns:more", [true, true, false]),
            ("600:replay;security:key", [true, true, true]),
            ("600:replay;default, 600:log_item", [false, true, false]),
            ("600::organization", [false, false, false]),
            ("600:error, 0:error", [false, true, true]),
        ] {
            assert_eq!(passing_after(limit(code, limits)), expected, "{code} with `{limits}`");
        }
    }
}

#[test]
fn a_429_without_the_header_pauses_everything_for_as_long_as_it_says() {
    let retry_after =
        |code, text: &str| Reply::Status(code, vec![("Retry-After", text.to_owned())]);
    for (reply, passes) in [
        (status(429), false),
        (limit(429, "nonsense"), false),
        (retry_after(429, "600"), false),
        (retry_after(429, "soon"), false),
        (retry_after(429, "0"), true),
        (retry_after(429, "Fri, 01 Jan 2100 00:00:00 GMT"), false),
        (retry_after(429, "Sun, 06 Nov 1994 08:49:37 GMT"), true),
        (retry_after(200, "600"), true),
    ] {
        assert_eq!(passing_after(reply.clone()), [passes; 3], "{reply:?}");
    }
}

#[test]
fn a_limit_binds_one_dsn_and_all_its_routes() {
    let (sentry, _) = scripted(vec![limit(429, "600::organization")]);
    let builder = app(sentry.dsn("app")).route("twin", sentry.dsn("app"));
    let (router, _) = deliver(builder.route("other", sentry.dsn("other")), || errors(1));

    run(&router, || {
        tracing::error!(target: "twin", "held back");
        tracing::error!(target: "other", "let through");
    });
    router.flush(PATIENCE);

    assert!(sentry.project("app").requests.is_empty());
    assert_eq!(sentry.project("other").messages(), ["let through"]);
}

#[test]
fn a_limit_ends_and_only_what_it_held_back_is_reported() {
    let (sentry, _) = scripted(vec![limit(429, "1:error")]);
    let (router, is_delivered) = deliver(app(sentry.dsn("app")), || errors(1));
    assert!(!is_delivered);

    eventually("an error passes", || {
        run(&router, || errors(1));
        router.flush(PATIENCE);
        stats(&router).sent(Category::Error) == 1
    });

    let dropped = stats(&router).dropped_for(Category::Error, Reason::RateLimitBackoff);
    assert_eq!(sentry.project("app").reported("ratelimit_backoff", "error"), dropped - 1);
}

#[test]
fn a_limited_error_is_not_built() {
    let (sentry, _) = scripted(vec![limit(200, "600:error")]);
    let built = Arc::new(AtomicUsize::new(0));
    let counter = built.clone();
    let builder = app(sentry.dsn("app")).before_send(move |event, _| {
        counter.fetch_add(1, SeqCst);
        Some(event)
    });
    let (router, _) = deliver(builder, || errors(1));

    run(&router, || errors(10));
    router.flush(PATIENCE);

    assert_eq!(built.load(SeqCst), 1);
}

#[test]
fn what_was_queued_before_a_limit_obeys_it() {
    let gate = Gate::default();
    let waiting = gate.clone();
    let sentry = FakeSentry::replying(move |_| {
        waiting.pass();
        limit(200, "600:attachment;transaction")
    });
    let builder = app(sentry.dsn("app")).max_connections(1).before_send(|mut event, _| {
        event.attachments_mut().push(Attachment::new("note.txt", "hello"));
        Some(event)
    });
    let router = builder.build().unwrap();
    run(&router, || {
        errors(3);
        transactions(2);
    });
    assert!(!router.flush(BRIEFLY));

    gate.open();
    assert!(router.flush(PATIENCE));

    let inbox = sentry.project("app");
    let attachments = inbox.envelopes("attachment").len();
    assert_eq!((inbox.errors().len(), attachments, inbox.transactions().len()), (3, 1, 0));
    assert_eq!(inbox.reported("ratelimit_backoff", "attachment"), 10);
    assert_eq!(inbox.reported("ratelimit_backoff", "span"), 4);
}

#[test]
fn a_429_fails_a_flush_for_an_error_but_not_for_a_log() {
    let is_delivered = |work: fn()| {
        let (sentry, _) = scripted(vec![limit(429, "600:error;log_item")]);
        deliver(app(sentry.dsn("app")), work).1
    };
    assert_eq!([is_delivered(|| errors(1)), is_delivered(log)], [false, true]);
}

#[test]
fn a_429_that_limits_one_item_loses_only_that_item() {
    for (limits, is_error_sent) in [
        ("600:attachment:key", true),
        ("0:attachment_item", true),
        ("600:attachment, 600:error", false),
        ("600::key", false),
        ("600:log_item", false),
    ] {
        let (sentry, _) = scripted(vec![limit(429, limits)]);
        let builder = app(sentry.dsn("app")).before_send(|mut event, _| {
            event.attachments_mut().push(Attachment::new("note.txt", "hello"));
            Some(event)
        });

        let (router, is_delivered) = deliver(builder, || errors(1));

        let stats = stats(&router);
        assert_eq!(is_delivered, is_error_sent, "{limits}");
        assert_eq!(stats.sent(Category::Error), u64::from(is_error_sent), "{limits}");
        assert_eq!(stats.dropped(Category::Error), u64::from(!is_error_sent), "{limits}");
        assert_eq!(stats.dropped_for(Category::Attachment, Reason::RateLimitBackoff), 5);
        assert_eq!(stats.sent(Category::Attachment), 0);
        assert!(sentry.project("app").requests.is_empty(), "the server counts a 429 itself");
    }
}

#[test]
fn a_429_that_limits_spans_keeps_their_transaction() {
    let (sentry, _) = scripted(vec![limit(429, "600:span")]);

    let (router, _) = deliver(app(sentry.dsn("app")), || transactions(1));

    let stats = stats(&router);
    assert_eq!((stats.sent(Category::Transaction), stats.dropped(Category::Span)), (1, 2));
}
