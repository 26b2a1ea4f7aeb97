use actix_web::error::{ErrorInternalServerError, ErrorNotFound, InternalError};
use actix_web::{App, HttpResponse, HttpServer, web};
use test_support::{FakeSentry, in_own_process};
use tracing::{error, instrument};
use tracing_actix_web::TracingLogger;
use tracing_sentry_router::{Builder, Router};

use crate::common::{flush, install, shop};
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
        "missing" => Err(ErrorNotFound("no such invoice")),
        "bare" => Ok(HttpResponse::InternalServerError().finish()),
        _ => Ok(HttpResponse::Ok().finish()),
    }
}

#[instrument(target = "search")]
async fn find() -> Answer {
    Err(ErrorInternalServerError("no index"))
}

/// actix serves on threads of its own, so the subscriber has to be the global one.
fn drive(builder: Builder, paths: &[&str]) {
    let router = install(builder.traces_sample_rate(1.0));
    actix_web::rt::System::new().block_on(async {
        let app = || {
            let app = App::new().wrap(TracingLogger::default());
            app.route("/pay/{how}", web::get().to(pay)).route("/find", web::get().to(find))
        };
        let server = HttpServer::new(app).workers(1).disable_signals().bind("127.0.0.1:0").unwrap();
        let (address, server) = (server.addrs()[0], server.run());
        let handle = server.handle();
        actix_web::rt::spawn(server);
        for path in paths {
            fetch(request(address, path, &[])).await.unwrap();
        }
        handle.stop(false).await;
    });
    flush(&router);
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
