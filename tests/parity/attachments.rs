use test_support::{FakeSentry, in_own_process};
use tracing::{error, info_span};
use tracing_sentry_router::data::Attachment;
use tracing_sentry_router::{Router, SentryLayer, add_attachment};
use tracing_subscriber::prelude::*;

use crate::common::{app, flush, run, shop};

fn filenames(sentry: &FakeSentry, project: &str) -> Vec<String> {
    let inbox = sentry.project(project);
    let items = inbox.requests.iter().flat_map(|request| request.envelope.items_of("attachment"));
    items.map(|item| item.header["filename"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn a_requests_files_and_a_hooks_travel_with_its_errors_alone() {
    let sentry = FakeSentry::start();
    let builder = shop(&sentry).traces_sample_rate(1.0).before_send(|mut event, _| {
        event.attachments_mut().push(Attachment::new("hook.txt", ""));
        Some(event)
    });
    run(builder, || {
        info_span!("request").in_scope(|| {
            add_attachment(Attachment::new("cart\n\".bin", "stale"));
            add_attachment(
                Attachment::new("cart\n\".bin", *b"\xff\n\0")
                    .with_content_type("application/octet-stream"),
            );
            error!(target: "billing", "failed");
        });
        info_span!("other").in_scope(|| error!("failed"));
    });
    assert_eq!(
        (filenames(&sentry, "billing"), filenames(&sentry, "app")),
        (vec!["cart\n\".bin".to_owned(), "hook.txt".to_owned()], vec!["hook.txt".to_owned()])
    );
    let file = sentry.project("billing").envelopes("event")[0].items[1].clone();
    assert_eq!(
        (&file.payload[..], &file.header["content_type"]),
        (&b"\xff\n\0"[..], &"application/octet-stream".into())
    );
}

#[test]
fn files_past_the_size_or_count_limit_are_counted_in_bytes() {
    let sentry = FakeSentry::start();
    run(app(&sentry).max_attachment_size(100), || {
        add_attachment(Attachment::new("large", vec![0; 101]));
        (0..12).for_each(|number| add_attachment(Attachment::new(number.to_string(), "abc")));
        error!("failed");
    });
    assert_eq!(filenames(&sentry, "app").len(), 10);
    assert_eq!(sentry.project("app").reported("invalid", "attachment"), 101 + 2 * 3);
}

#[test]
fn an_error_survives_when_the_queue_has_no_room_for_its_file() {
    let sentry = FakeSentry::start();
    run(app(&sentry).max_queue_bytes(100_000), || {
        (add_attachment(Attachment::new("dump", vec![0; 200_000])), error!("failed")).1
    });
    let inbox = sentry.project("app");
    assert_eq!(
        (inbox.messages(), inbox.reported("queue_overflow", "attachment")),
        (vec!["failed".to_owned()], 200_000)
    );
}

/// Bytes that do not compress.
fn noise(length: usize) -> Vec<u8> {
    let next = |seed: &u32| Some(seed.wrapping_mul(1_664_525).wrapping_add(1));
    std::iter::successors(Some(1), next).map(|seed| (seed >> 24) as u8).take(length).collect()
}

#[test]
fn an_error_survives_a_file_that_grows_when_compressed() {
    let sentry = FakeSentry::start();
    run(app(&sentry).max_queue_bytes(1_020_000), || {
        add_attachment(Attachment::new("dump", noise(1_000_000)));
        error!("failed");
    });
    let inbox = sentry.project("app");
    assert_eq!(inbox.messages(), ["failed"]);
    assert_eq!(inbox.reported("queue_overflow", "attachment"), 1_000_000);
}

#[test]
fn a_panic_that_waits_for_a_hook_survives_its_file() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        run(app(&sentry).max_queue_bytes(100_000).before_send(|event, _| Some(event)), || {
            add_attachment(Attachment::new("dump", noise(200_000)));
            std::panic::catch_unwind(|| panic!("failed")).unwrap_err();
        });
        let inbox = sentry.project("app");
        assert_eq!(inbox.errors().len(), 1);
        assert_eq!(inbox.reported("queue_overflow", "attachment"), 200_000);
    });
}

#[test]
fn a_dead_mirror_gives_up_its_own_attachments_and_no_error() {
    let (sentry, dead) = (FakeSentry::start(), FakeSentry::down());
    let builder = Router::builder().fallback(format!("{}|{}", sentry.dsn("app"), dead.dsn("app")));
    let builder = builder.max_queue_bytes(256 << 10).attach_stacktrace(false).flush_on_exit(false);
    let router = builder.build().unwrap();
    let _default = tracing_subscriber::registry().with(SentryLayer::routed(&router)).set_default();
    add_attachment(Attachment::new("dump.bin", noise(100_000)));
    for sent in 1..=8 {
        error!("failed");
        sentry.wait_for("app", |inbox| inbox.errors().len() == sent);
    }
    dead.come_up();
    flush(&router);

    assert_eq!(filenames(&sentry, "app").len(), 8);
    assert_eq!((dead.project("app").errors().len(), filenames(&dead, "app").len()), (8, 2));
    assert_eq!(dead.project("app").reported("queue_overflow", "attachment"), 600_000);
}
