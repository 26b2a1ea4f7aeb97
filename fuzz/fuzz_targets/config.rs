//! DSNs, routes strings, directives and the file. The first byte says which, and `§` stands for a
//! key, which no error may show.
#![no_main]

use std::path::PathBuf;
use std::sync::LazyLock;

use tracing::Level;
use tracing_sentry_router::{ConfigError, Route, Router};

const KEY: &str = "5ec2e75ec2e75ec2e75ec2e75ec2e7ab";

static FILE: LazyLock<PathBuf> =
    LazyLock::new(|| std::env::temp_dir().join(format!("fuzz-{}.toml", std::process::id())));

/// Nothing is logged, so a router that is built has nothing to send.
fn check(built: Result<Router, ConfigError>) {
    match built {
        Ok(router) => {
            let explanation = router.explain("billing::ledger", Level::WARN);
            assert!(!explanation.to_string().is_empty() && !router.routes().to_string().is_empty());
        }
        Err(error) => {
            let message = error.to_string();
            assert!(!message.contains(KEY) && !message.contains(char::is_control), "{message:?}");
        }
    }
}

fn check_file(contents: &[u8]) {
    std::fs::write(&*FILE, contents).unwrap();
    // A file can name folders and servers. No file can undo this clash, and it is found only after
    // every value has been checked, so none is acted on.
    let claimant = || Route::new("off").claims::<std::fmt::Error>();
    let builder = Router::builder().route("one", claimant()).route("two", claimant());
    let built = builder.config_file(&*FILE).build();
    std::fs::remove_file(&*FILE).unwrap();
    check(built);
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [kind, rest @ ..] = input else { return };
    match (kind, str::from_utf8(rest).map(|text| text.replace('§', KEY))) {
        (b'D', Ok(dsn)) => check(Router::builder().fallback(dsn).build()),
        (b'R', Ok(routes)) => check(routes.parse()),
        (b'L', Ok(directives)) => {
            check(
                Router::builder()
                    .fallback("http://key@sentry.invalid/1")
                    .filter(directives)
                    .build(),
            );
        }
        (b'F', Ok(text)) => check_file(text.as_bytes()),
        (b'F', Err(_)) => check_file(rest),
        _ => {}
    }
});
