//! Has a released version of the library fill a spool during an outage, and today's deliver it.
//! `tests/released/run` builds it against both.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use test_support::{Envelope, FakeSentry, PATIENCE};
use tracing::{error, info, info_span};
use tracing_subscriber::prelude::*;

const KINDS: [&str; 7] =
    ["event", "attachment", "transaction", "log", "trace_metric", "check_in", "feedback"];

fn write(spool: &str, dsn: &str) {
    let builder = released::Router::builder().fallback(dsn).spool_dir(spool).no_proxy("*");
    let builder = builder.traces_sample_rate(1.0).log_filter("info").metric_filter("info");
    let router = builder.shutdown_timeout(PATIENCE).build().unwrap();
    tracing_subscriber::registry().with(released::SentryLayer::routed(&router)).init();
    info_span!("import", sentry.monitor = "nightly").in_scope(|| {
        released::add_attachment(released::data::Attachment::new("rows.bin", vec![0, 10, 255]));
        info!(counter.rows = 3, "read „rows“");
        error!("the last row is damaged");
        released::capture_feedback!(released::data::Feedback::new("It stopped."));
    });
    router.flush(Duration::from_millis(100));
    drop(router.guard());
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

/// A file is a line about itself, and then an envelope.
fn read(file: &Path) -> Envelope {
    let mut bytes = Vec::new();
    let file = std::fs::File::open(file).unwrap();
    flate2::read::GzDecoder::new(file).read_to_end(&mut bytes).unwrap();
    let start = bytes.iter().position(|&byte| byte == b'\n').unwrap() + 1;
    Envelope::parse(bytes.split_off(start)).unwrap()
}

fn items<'a>(envelopes: impl Iterator<Item = &'a Envelope>) -> Vec<(String, Vec<u8>)> {
    let items = envelopes.flat_map(|envelope| &envelope.items);
    let mut items: Vec<_> = items.map(|it| (it.header.to_string(), it.payload.clone())).collect();
    items.sort();
    items
}

fn main() {
    let arguments: Vec<_> = std::env::args().collect();
    let (program, spool) = (&arguments[0], &arguments[1]);
    if let Some(dsn) = arguments.get(2) {
        return write(spool, dsn);
    }
    let sentry = FakeSentry::down();
    let writer = Command::new(program).args([spool, &sentry.dsn("app")]).output().unwrap();
    assert!(writer.status.success(), "{writer:?}");
    let spooled = || {
        let all = files(Path::new(spool)).into_iter();
        all.filter(|path| path.extension().is_some_and(|it| it == "gz"))
    };
    let stored: Vec<_> = spooled().map(|file| read(&file)).collect();
    for kind in KINDS {
        assert!(stored.iter().any(|it| it.items_of(kind).next().is_some()), "no {kind} is stored");
    }

    sentry.come_up();
    let builder = today::Router::builder().fallback(sentry.dsn("app")).spool_dir(spool);
    assert!(builder.no_proxy("*").build().unwrap().flush(PATIENCE));
    let inbox = sentry.project("app");
    assert_eq!(items(inbox.requests.iter().map(|it| &it.envelope)), items(stored.iter()));
    assert_eq!(spooled().count(), 0);
    println!("its {} spool files were delivered byte for byte", stored.len());
}
