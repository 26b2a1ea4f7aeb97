use serde_json::Value;
use test_support::{FakeSentry, in_own_process};
use tracing_sentry_router::{Builder, Router};

use crate::common::{app, flush, install, only, run, texts};
use crate::fixtures::frames;

mod ledger {
    #[inline(never)]
    pub fn post() {
        super::storage::write();
    }
}

mod storage {
    pub const LINE: u32 = line!() + 4;

    #[inline(never)]
    pub fn write() {
        tracing::error!(target: "billing", "cannot write");
    }
}

fn functions(error: &Value) -> Vec<String> {
    texts(&frames(error).into(), "function")
}

fn in_app(builder: impl FnOnce(String) -> Builder) -> Vec<String> {
    let sentry = FakeSentry::start();
    run(builder(sentry.dsn("billing")), ledger::post);
    let own = frames(&only(sentry.project("billing").errors()))
        .iter()
        .filter(|frame| frame["in_app"] == true)
        .cloned()
        .collect();
    texts(&Value::Array(own), "function")
}

#[test]
fn a_stack_ends_at_the_caller_whichever_way_the_error_came() {
    #[inline(never)]
    fn by_log() {
        log::error!("bridged");
    }
    #[inline(never)]
    fn by_capture() {
        tracing_sentry_router::capture_message!(tracing::Level::ERROR, "direct");
    }
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(app(&sentry));
        ledger::post();
        by_log();
        by_capture();
        flush(&router);
        let errors = sentry.project("app").errors();
        assert_eq!(errors.len(), 3);
        for (error, caller) in errors.iter().zip(["::storage::write", "::by_log", "::by_capture"]) {
            let functions = functions(error);
            assert!(functions.last().unwrap().ends_with(caller), "{functions:#?}");
            assert!(
                functions
                    .iter()
                    .all(|name| !name.starts_with("tracing") && !name.starts_with("log::")),
                "{functions:#?}"
            );
        }
        let innermost = frames(&errors[0]).last().unwrap();
        assert_eq!(
            (&innermost["lineno"], &innermost["module"]),
            (&storage::LINE.into(), &"errors::stacks::storage".into())
        );
        assert_eq!(errors[0]["contexts"]["callsite"]["line"], storage::LINE);
    });
}

#[test]
fn in_app_follows_the_routes_targets_and_the_two_lists() {
    let route = |dsn: String| {
        tracing_sentry_router::Route::new(dsn).targets(["billing", "errors::stacks::ledger"])
    };
    let billing = |dsn| Router::builder().route("billing", route(dsn));
    let (post, write) = ("errors::stacks::ledger::post", "errors::stacks::storage::write");
    assert_eq!(in_app(billing), [post]);
    assert_eq!(
        in_app(|dsn| billing(dsn).in_app_include(["errors::stacks::storage"])),
        [post, write]
    );
    assert!(in_app(|dsn| billing(dsn).in_app_exclude(["errors"])).is_empty());
    let of_the_fallback = in_app(|dsn| Router::builder().fallback(dsn));
    assert!(of_the_fallback.ends_with(&[post.to_owned(), write.to_owned()]));
    assert!(
        of_the_fallback
            .iter()
            .all(|name| !name.starts_with("core::") && !name.starts_with("std::")),
        "{of_the_fallback:#?}"
    );
}

#[test]
fn source_lines_are_sent_only_on_request() {
    let innermost = |lines| {
        let sentry = FakeSentry::start();
        run(app(&sentry).context_lines(lines), ledger::post);
        frames(&only(sentry.project("app").errors())).last().unwrap().clone()
    };
    assert!(innermost(0).get("context_line").is_none());
    let frame = innermost(2);
    assert!(frame["context_line"].as_str().unwrap().contains("cannot write"));
    assert_eq!(frame["pre_context"][1], "    pub fn write() {");
}

#[test]
fn without_a_stack_the_callsite_is_still_sent() {
    let sentry = FakeSentry::start();
    run(app(&sentry).attach_stacktrace(false), ledger::post);
    let error = only(sentry.project("app").errors());
    assert!(frames(&error).is_empty());
    assert_eq!(
        error["contexts"]["callsite"],
        serde_json::json!({ "module": "errors::stacks::storage", "file": file!(), "line": storage::LINE })
    );
}
