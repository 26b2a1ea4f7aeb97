use actix_web::error::{ErrorInternalServerError, ErrorNotFound, InternalError};
use actix_web::middleware::Condition;
use actix_web::{App, HttpResponse, HttpServer, web};
use test_support::{FakeSentry, in_own_process};
use tracing::{Dispatch, error, instrument};
use tracing_actix_web::TracingLogger;
use tracing_sentry_router::actix::ServerMiddleware;
use tracing_sentry_router::{Builder, Router, SentryLayer};
use tracing_subscriber::{EnvFilter, prelude::*};

use crate::common::{flush, only, shop, trace};
use crate::http::{fetch, request};
use crate::{error_counts, statuses};

type Answer = actix_web::Result<HttpResponse>;

#[instrument(target = "billing", err)]
fn warm_cache() -> Result<(), &'static str> {
    Err("the cache is cold")
}

#[instrument(target = "billing", err)]
fn charge() -> Result<(), &'static str> {
    Err("card declined")
}

#[instrument(target = "billing", skip_all)]
async fn pay(how: web::Path<String>) -> Answer {
    match how.as_str() {
        "fails" => Err(ErrorInternalServerError("the bank is closed")),
        "passes-up" => {
            charge().map(|()| HttpResponse::Ok().finish()).map_err(ErrorInternalServerError)
        }
        "after-handled" => Err(ErrorInternalServerError((warm_cache(), "the ledger is locked").1)),
        "explains" => {
            Err(ErrorInternalServerError((error!(target: "billing", "no funds"), "sorry").1))
        }
        "redirects" => {
            Err(InternalError::from_response("log in", HttpResponse::SeeOther().finish()).into())
        }
        "panics" => panic!("the till is broken"),
        "missing" => Err(ErrorNotFound("no such invoice")),
        "bare" => Ok(HttpResponse::InternalServerError().finish()),
        _ => Ok(HttpResponse::Ok().finish()),
    }
}

#[instrument(target = "search")]
async fn find() -> Answer {
    Err(ErrorInternalServerError("no index"))
}

const CALLER: &str = "771a43a4192642f0b136d5159a501700-b7ad6b7169203331-1";

/// The middleware, outermost first.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Stack {
    Logger,
    Ours,
    OursThenLogger,
    LoggerThenOurs,
}

fn drive(builder: Builder, paths: &[&str]) {
    drive_under(builder, Stack::Logger, "trace", paths);
}

fn drive_under(builder: Builder, stack: Stack, global_filter: &str, paths: &[&str]) {
    let router = builder.traces_sample_rate(1.0).build().unwrap();
    let layers = tracing_subscriber::registry().with(EnvFilter::new(global_filter));
    let dispatch = Dispatch::new(layers.with(SentryLayer::routed(&router)));
    actix_web::rt::System::new().block_on(async {
        let app = move || {
            // This runs on the worker's thread, which keeps the subscriber for good.
            std::mem::forget(tracing::dispatcher::set_default(&dispatch));
            let logger = |is_used| Condition::new(is_used, TracingLogger::default());
            let ours = ServerMiddleware::new()
                .route("/pay/missing", "search")
                .route("/pay/bare/off", "off");
            App::new()
                .wrap(logger(stack == Stack::OursThenLogger))
                .wrap(Condition::new(stack != Stack::Logger, ours))
                .wrap(logger(matches!(stack, Stack::Logger | Stack::LoggerThenOurs)))
                .route("/pay/{how}", web::get().to(pay))
                .route("/find", web::get().to(find))
        };
        let server = HttpServer::new(app).workers(1).disable_signals().bind("127.0.0.1:0").unwrap();
        let (address, server) = (server.addrs()[0], server.run());
        let handle = server.handle();
        actix_web::rt::spawn(server);
        for path in paths {
            let headers = [("sentry-trace", CALLER), ("x-api-key", "hunter2")];
            assert_eq!(
                fetch(request(address, path, &headers)).await.is_none(),
                path.ends_with("panics")
            );
        }
        handle.stop(false).await;
    });
    flush(&router);
}

const WITH_OURS: [Stack; 3] = [Stack::Ours, Stack::OursThenLogger, Stack::LoggerThenOurs];

#[test]
fn our_middleware_makes_one_transaction_and_one_event_in_any_order_under_any_filter() {
    in_own_process(|| {
        for stack in WITH_OURS {
            for filter in ["trace", "billing=info", "billing=info,warn"] {
                let (sentry, case) = (FakeSentry::start(), format!("{stack:?} under {filter}"));
                drive_under(shop(&sentry), stack, filter, &["/pay/fails?page=2", "/pay/redirects"]);
                assert_eq!(error_counts(&sentry), [1, 0, 0], "{case}");
                let error = only(sentry.project("billing").errors());
                assert_eq!(
                    error["exception"]["values"][0]["value"], "the bank is closed",
                    "{case}"
                );
                assert!(error["request"]["url"].as_str().unwrap().ends_with("/pay/fails"));
                assert_eq!(error["request"]["query_string"], "page=2");
                assert_eq!(error["request"]["headers"]["x-api-key"], "[Filtered]");
                for project in ["app", "billing"] {
                    assert_eq!(statuses(&sentry, project), ["internal_error", "ok"], "{case}");
                }
                let request = &sentry.project("app").transactions()[0];
                assert_eq!(
                    [&request["transaction"], &trace(request)["op"]],
                    ["GET /pay/{how}", "http.server"]
                );
                assert_eq!(trace(request)["parent_span_id"], CALLER[33..49], "{case}");
                assert_eq!(trace(&error)["trace_id"], CALLER[..32], "{case}");
            }
        }
    });
}

#[test]
fn our_middleware_sends_a_panic_a_bare_500_and_an_error_that_passes_up_once_each() {
    in_own_process(|| {
        for stack in WITH_OURS {
            let sentry = FakeSentry::start();
            let table = shop(&sentry).route("services::actix", sentry.dsn("billing"));
            drive_under(table, stack, "trace", &["/pay/panics", "/pay/bare", "/pay/passes-up"]);
            assert_eq!(error_counts(&sentry), [3, 0, 0], "{stack:?}");
            assert_eq!(statuses(&sentry, "app"), ["internal_error"; 3], "{stack:?}");
        }
    });
}

#[test]
fn our_middleware_picks_a_route_by_the_path_that_actix_matches() {
    in_own_process(|| {
        for stack in WITH_OURS {
            let sentry = FakeSentry::start();
            drive_under(shop(&sentry), stack, "trace", &["/pay/%6dissing", "/pay/bare/off"]);
            assert_eq!(statuses(&sentry, "search"), ["not_found"], "{stack:?}");
            assert!(statuses(&sentry, "app").is_empty() && statuses(&sentry, "billing").is_empty());
        }
    });
}

#[test]
fn each_failure_is_one_issue_in_its_handlers_project_and_fails_its_transaction() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        drive(
            shop(&sentry),
            &["/pay/fails", "/pay/passes-up", "/pay/explains", "/find", "/pay/bare", "/pay/well"],
        );
        assert_eq!(error_counts(&sentry), [3, 1, 0]);
        let errors = sentry.project("billing").errors();
        let issues: std::collections::HashSet<_> =
            errors.iter().map(|it| it["fingerprint"].to_string()).collect();
        assert_eq!(issues.len(), 3);
        assert_eq!(errors[0]["exception"]["values"][0]["value"], "the bank is closed");
        assert!(errors[0]["logentry"].is_null());
        let failed = "internal_error";
        assert_eq!(statuses(&sentry, "billing"), [failed, failed, failed, failed, "ok"]);
        assert_eq!(statuses(&sentry, "app"), [failed, failed, failed, failed, failed, "ok"]);
    });
}

#[test]
fn the_handlers_project_needs_no_fallback() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        drive(
            Router::builder().route("billing", sentry.dsn("billing")),
            &["/pay/fails", "/pay/redirects", "/find"],
        );
        assert_eq!(error_counts(&sentry), [1, 0, 0]);
        assert_eq!(sentry.project("billing").errors()[0]["extra"]["http.route"], "/pay/{how}");
        assert_eq!(statuses(&sentry, "billing"), ["internal_error", "ok"]);
    });
}

#[test]
fn an_error_that_was_handled_does_not_hide_the_one_that_failed_the_request() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        drive(shop(&sentry), &["/pay/after-handled"]);
        let errors = sentry.project("billing").errors();
        assert!(errors.len() == 2 && errors[1].to_string().contains("the ledger is locked"));
    });
}

#[test]
fn a_redirect_or_a_4xx_is_no_failure() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        drive(shop(&sentry), &["/pay/redirects", "/pay/missing"]);
        assert_eq!(error_counts(&sentry), [0, 0, 0]);
        assert_eq!(statuses(&sentry, "billing"), ["ok", "ok"]);
        assert_eq!(statuses(&sentry, "app"), ["ok", "not_found"]);
    });
}

#[test]
fn a_redirect_or_a_4xx_is_a_failure_if_the_route_says_so() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        drive(
            shop(&sentry).failed_request_status_codes([300..=499]),
            &["/pay/redirects", "/pay/missing", "/pay/fails"],
        );
        assert_eq!(error_counts(&sentry), [2, 0, 0]);
    });
}
