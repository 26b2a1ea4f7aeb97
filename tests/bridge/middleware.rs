//! Who gets the failure that sentry-actix reports, and how often.

use actix_web::middleware::Condition;
use actix_web::{App, test as actix_test, web};
use test_support::FakeSentry;
use tracing_actix_web::TracingLogger;
use tracing_sentry_router::actix::ServerMiddleware;

use crate::common::{run, trace};
use crate::with_sentry;

mod billing {
    use actix_web::error::ErrorInternalServerError;

    #[tracing::instrument]
    pub async fn in_span() -> actix_web::Result<String> {
        tokio::task::yield_now().await;
        Err(ErrorInternalServerError("the bank is closed"))
    }

    pub async fn captures() -> actix_web::Result<String> {
        let error = std::io::Error::other("card declined");
        sentry::capture_error(&error);
        tokio::task::yield_now().await;
        Err(ErrorInternalServerError(error))
    }

    pub async fn warns() -> actix_web::Result<String> {
        sentry::capture_message("the bank is slow", sentry::Level::Warning);
        tokio::task::yield_now().await;
        Err(ErrorInternalServerError("the bank hung up"))
    }
}

async fn plain() -> actix_web::Result<String> {
    tokio::task::yield_now().await;
    Err(actix_web::error::ErrorInternalServerError("no page"))
}

/// Serves both paths at once. `beside` is ours and `TracingLogger`, inside and then outside.
fn drive(sentry: &FakeSentry, beside: [bool; 4], paths: [&str; 2]) {
    let table =
        crate::common::app(sentry).route("bridge::middleware::billing", sentry.dsn("billing"));
    run(table.traces_sample_rate(1.0), || {
        actix_web::rt::System::new().block_on(async {
            let app = App::new()
                .route("/in-span", web::get().to(billing::in_span))
                .route("/captures", web::get().to(billing::captures))
                .route("/warns", web::get().to(billing::warns))
                .route("/plain", web::get().to(plain))
                .wrap(Condition::new(beside[0], ServerMiddleware::new()))
                .wrap(Condition::new(beside[1], TracingLogger::default()))
                .wrap(sentry_actix::Sentry::with_transaction())
                .wrap(Condition::new(beside[2], ServerMiddleware::new()))
                .wrap(Condition::new(beside[3], TracingLogger::default()));
            let app = actix_test::init_service(app).await;
            let get = |path| {
                actix_test::call_service(
                    &app,
                    actix_test::TestRequest::get().uri(path).to_request(),
                )
            };
            tokio::join!(get(paths[0]), get(paths[1]));
        });
    });
}

fn counts(sentry: &FakeSentry) -> [usize; 2] {
    ["billing", "app"].map(|project| sentry.project(project).errors().len())
}

#[test]
fn the_failure_is_one_event_for_the_handler_beside_any_other_middleware() {
    with_sentry(|_| {
        for other in 0..5 {
            for path in ["/in-span", "/captures"] {
                let sentry = FakeSentry::start();
                drive(&sentry, [0, 1, 2, 3].map(|it| it == other), [path, "/plain"]);
                assert_eq!(counts(&sentry), [1, 1], "{path} beside {other}");
                assert!(sentry.project("app").errors()[0].to_string().contains("no page"));
            }
        }
    });
}

#[test]
fn a_handler_without_a_span_is_known_by_what_it_captured() {
    with_sentry(|sentry| {
        drive(sentry, [false; 4], ["/warns", "/plain"]);
        assert_eq!(counts(sentry), [2, 1]);
    });
}

#[test]
fn a_handlers_span_continues_the_hubs_transaction() {
    with_sentry(|sentry| {
        drive(sentry, [false; 4], ["/in-span", "/plain"]);
        let requests = sentry.project("app").transactions();
        let request = requests.iter().find(|it| it["transaction"] == "GET /in-span").unwrap();
        let handler = crate::common::only(sentry.project("billing").transactions());
        assert_eq!(trace(&handler)["trace_id"], trace(request)["trace_id"]);
        assert_eq!(trace(&handler)["parent_span_id"], trace(request)["span_id"]);
    });
}
