//! What code sends through the official SDK's calls and middleware, with no client of that SDK.
//!
//! The process has one hub at its root, so each test runs in a process of its own. Modules of this
//! crate stand for other crates.

#[path = "../common/mod.rs"]
mod common;
#[path = "../integrations/http.rs"]
#[expect(dead_code, reason = "the client layer is tested beside it")]
mod http;

mod binding;
mod calls;
mod middleware;
mod migration;
mod services;
mod signals;

use test_support::{FakeSentry, in_own_process};
use tracing_sentry_router::{Builder, Router};

macro_rules! crates {
    ($($name:ident)*) => {$(
        #[allow(dead_code, reason = "the tests use some of these in each module")]
        mod $name {
            #[inline(never)]
            pub fn say(text: &str) -> sentry::types::Uuid {
                sentry::capture_message(text, sentry::Level::Error)
            }

            #[inline(never)]
            pub fn call<T>(callback: impl FnOnce() -> T) -> T {
                tracing::info_span!("call").in_scope(callback)
            }

            #[inline(never)]
            pub fn job(name: &str) {
                sentry::start_transaction(sentry::TransactionContext::new(name, "job")).finish();
            }
        }
    )*};
}

crates!(billing partner shared noisy);

/// The module `billing` has a project, and the rest goes to `app`.
fn routes(sentry: &FakeSentry) -> Builder {
    Router::builder().route("bridge::billing", sentry.dsn("billing")).fallback(sentry.dsn("app"))
}

fn with_sentry(test: impl FnOnce(&FakeSentry)) {
    in_own_process(|| test(&FakeSentry::start()));
}
