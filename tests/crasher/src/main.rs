//! Fails in the way that its argument names, and reports that as `SENTRY_ROUTES` says.

use std::hint::black_box;

use tracing::{error, info, info_span};
use tracing_sentry_router::{Router, SentryLayer};
use tracing_subscriber::prelude::*;

fn main() {
    std::panic::set_hook(Box::new(|_| eprintln!("the earlier hook ran")));
    let router = Router::from_env().expect("valid routes");
    tracing_subscriber::registry().with(SentryLayer::routed(router)).init();

    let _request = info_span!("request", order = 7).entered();
    info!("about to fail");
    match std::env::args().nth(1).as_deref() {
        Some("error") => error!("logged in a stripped build"),
        Some("panic-in-billing") => _ = black_box(billing::instalment(100, black_box(0))),
        Some("panic-in-span") => {
            info_span!(target: "search", "find").in_scope(|| panic!("no index"))
        }
        Some("overflow") => _ = black_box(recurse(0)),
        Some("allocation") => _ = black_box(Vec::<u8>::with_capacity(1 << 62)),
        Some("wait") => {
            error!("last words");
            println!("ready");
            std::thread::sleep(std::time::Duration::from_secs(120));
        }
        Some("one-helper") => {
            ["the cache is cold", "the queue is full"].into_iter().for_each(report)
        }
        Some("changing-ids") => {
            (1..=3).for_each(|id| report(&format!("order {id} of ord_{id}f is gone")))
        }
        Some("moved-line") => {
            error!(error = "disk full", "cannot save");
            error!(error = "disk full", "cannot save");
        }
        _ => panic!("in the application"),
    }
}

fn report(cause: &str) {
    error!(error = %cause, "request failed");
}

fn recurse(depth: u64) -> u64 {
    if black_box(true) { black_box(recurse(black_box([depth; 32])[1] + 1)) } else { 0 }
}
