use axum::extract::{MatchedPath, Request};
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn};
use axum::routing::get;
use test_support::{FakeSentry, in_own_process};
use tower_http::catch_panic::CatchPanicLayer;
use tower_http::classify::StatusInRangeAsFailures;
use tower_http::trace::{DefaultMakeSpan, TraceLayer};
use tracing::{Instrument, Level, error, info_span};
use tracing_sentry_router::tower::ServerLayer;
use tracing_sentry_router::{Category, Reason, Route, Router, SentryLayer};
use tracing_subscriber::{EnvFilter, prelude::*, registry};

use crate::common::{block_on, flush, only, run, shop, trace};
use crate::handlers::{drive, service};
use crate::http::{fetch, request, serve};
use crate::{error_counts, statuses};

fn traced() -> axum::Router {
    service().layer(TraceLayer::new_for_http())
}

/// Wraps the service in layers, innermost first: our `S`erverLayer, `C`atchPanicLayer, and a
/// TraceLayer whose span is the `T` default, at `I`nfo, or the `U`ser's own.
fn stack(layers: &str) -> axum::Router {
    let at_info = DefaultMakeSpan::new().level(Level::INFO);
    let users = |request: &Request| {
        let matched_path = request.extensions().get().map(MatchedPath::as_str);
        info_span!("http_request", method = ?request.method(), matched_path)
    };
    layers.chars().fold(service(), |app, layer| match layer {
        'S' => app.layer(ServerLayer::new()),
        'C' => app.layer(CatchPanicLayer::new()),
        'T' => app.layer(TraceLayer::new_for_http()),
        'I' => app.layer(TraceLayer::new_for_http().make_span_with(at_info.clone())),
        _ => app.layer(TraceLayer::new_for_http().make_span_with(users)),
    })
}

fn every_order() -> impl Iterator<Item = String> {
    let orders = ["TSC", "TCS", "STC", "SCT", "CTS", "CST", "TC", "CT", "CSTS"];
    orders.into_iter().flat_map(|order| ["T", "I", "U"].map(|kind| order.replace('T', kind)))
}

#[test]
fn in_any_order_of_layers_a_failure_is_one_event_and_one_failed_transaction_for_the_handler() {
    for layers in every_order() {
        for path in ["/pay/500", "/explains"] {
            let sentry = FakeSentry::start();
            run(shop(&sentry).traces_sample_rate(1.0), || drive(stack(&layers), &[path], &[]));
            assert_eq!(error_counts(&sentry), [1, 0, 0], "{layers} {path}");
            assert_eq!(statuses(&sentry, "billing"), ["internal_error"], "{layers} {path}");
            let expected =
                if layers.contains(['S', 'I', 'U']) { &["internal_error"][..] } else { &[] };
            assert_eq!(statuses(&sentry, "app"), expected, "{layers} {path}");
            let billing = sentry.project("billing");
            let ids = [only(billing.errors()), only(billing.transactions())]
                .map(|it| trace(&it)["trace_id"].clone());
            assert_eq!(ids[0], ids[1], "{layers} {path}");
        }
    }
}

#[test]
fn in_any_order_of_layers_and_under_any_filter_a_panic_is_one_event() {
    in_own_process(|| {
        for filter in ["trace", "info", "billing=info,tower_http=error"] {
            for layers in every_order() {
                let sentry = FakeSentry::start();
                let router = shop(&sentry).attach_stacktrace(false).build().unwrap();
                let subscriber =
                    registry().with(EnvFilter::new(filter)).with(SentryLayer::routed(&router));
                tracing::subscriber::with_default(subscriber, || {
                    drive(stack(&layers), &["/panics"], &[])
                });
                flush(&router);
                assert_eq!(error_counts(&sentry), [1, 0, 0], "{layers} under {filter}");
                assert_eq!(only(sentry.project("billing").errors())["level"], "fatal");
            }
        }
    });
}

#[test]
fn under_a_filter_that_hides_the_trace_layers_span_the_server_layer_still_gives_one_event() {
    in_own_process(|| {
        for layers in ["TS", "ST", "STT"] {
            let sentry = FakeSentry::start();
            let router = shop(&sentry).build().unwrap();
            let subscriber =
                registry().with(SentryLayer::routed(&router)).with(EnvFilter::new("info"));
            tracing::subscriber::with_default(subscriber, || {
                drive(stack(layers), &["/pay/500", "/pay/500", "/plain"], &[])
            });
            flush(&router);
            assert_eq!(error_counts(&sentry), [2, 0, 1], "{layers}");
        }
    });
}

#[test]
fn in_any_order_of_layers_the_callers_trace_is_continued_with_or_without_a_fallback() {
    let id = "11112222333344445555666677778888";
    let header = format!("{id}-aaaabbbbccccdddd-1");
    for layers in every_order().filter(|layers| layers.contains('S')) {
        for fallback in ["app", ""] {
            let sentry = FakeSentry::start();
            let mut builder = Router::builder().route("billing", sentry.dsn("billing"));
            if !fallback.is_empty() {
                builder = builder.fallback(sentry.dsn(fallback));
            }
            run(builder.traces_sample_rate(0.0), || {
                drive(stack(&layers), &["/pay/503"], &[("sentry-trace", &header)])
            });
            let billing = sentry.project("billing");
            assert_eq!(trace(&only(billing.transactions()))["trace_id"], id, "{layers}");
            assert_eq!(statuses(&sentry, "billing"), ["unavailable"], "{layers}");
            let error = only(billing.errors());
            assert_eq!(
                [&trace(&error)["trace_id"], &error["request"]["method"]],
                [id, "GET"],
                "{layers}"
            );
            if !fallback.is_empty() {
                assert_eq!(
                    only(sentry.project("app").transactions())["transaction"],
                    "GET /pay/{code}"
                );
            }
        }
    }
}

#[test]
fn the_handler_is_the_last_routed_span_under_the_request_else_the_last_routed_event() {
    for (path, expected) in
        [("/refund", [1, 0, 0]), ("/only-logs", [0, 1, 0]), ("/plain", [0, 0, 1])]
    {
        let sentry = FakeSentry::start();
        run(shop(&sentry), || drive(traced(), &["/pay/200", path], &[]));
        assert_eq!(error_counts(&sentry), expected, "{path}");
    }
}

#[test]
fn a_route_field_and_an_entry_for_the_middleware_win_over_the_handler() {
    let sentry = FakeSentry::start();
    run(shop(&sentry).route("tower_http", sentry.dsn("search")), || {
        drive(traced(), &["/pay/500"], &[])
    });
    assert_eq!(error_counts(&sentry), [0, 1, 0]);

    let sentry = FakeSentry::start();
    let chosen = || ServerLayer::new().route("/pay", "search").route("/plain", "off");
    let at_info =
        || TraceLayer::new_for_http().make_span_with(DefaultMakeSpan::new().level(Level::INFO));
    for app in [traced().layer(chosen()), service().layer(chosen()).layer(at_info())] {
        run(shop(&sentry).traces_sample_rate(1.0), || drive(app, &["/pay/500", "/plain"], &[]));
    }
    assert_eq!(error_counts(&sentry), [0, 2, 0]);
    assert!(sentry.project("app").transactions().is_empty());
}

#[test]
fn a_routes_filter_need_not_name_the_middleware_but_may_silence_it() {
    for (filter, expected) in [("billing=info", 1), ("info,tower_http=off", 0)] {
        let sentry = FakeSentry::start();
        let billing = Route::new(sentry.dsn("billing")).filter(filter);
        run(Router::builder().route("billing", billing), || drive(traced(), &["/pay/500"], &[]));
        assert_eq!(sentry.project("billing").errors().len(), expected, "{filter}");
    }
}

#[test]
fn each_handlers_failure_is_an_issue_of_its_own() {
    let sentry = FakeSentry::start();
    run(shop(&sentry), || drive(traced(), &["/pay/500", "/refund", "/pay/500?again"], &[]));
    let errors = sentry.project("billing").errors();
    assert_eq!(errors[0]["fingerprint"], errors[2]["fingerprint"]);
    assert_ne!(errors[0]["fingerprint"], errors[1]["fingerprint"]);
    assert_eq!(errors[1]["extra"]["uri"], "/refund");
    let title = &errors[1]["exception"]["values"][0];
    assert_eq!([&title["type"], &title["value"]], ["HTTP 500", "GET billing::refund failed"]);
}

#[test]
fn a_status_that_is_no_failure_is_counted_and_not_sent() {
    let strict = || {
        service()
            .layer(TraceLayer::new(StatusInRangeAsFailures::new(300..=599).into_make_classifier()))
    };
    let sentry = FakeSentry::start();
    let router = run(shop(&sentry).traces_sample_rate(1.0), || {
        drive(strict(), &["/pay/303", "/pay/404"], &[])
    });
    assert_eq!(error_counts(&sentry), [0, 0, 0]);
    assert_eq!(statuses(&sentry, "billing"), ["ok", "ok"]);
    assert_eq!(router.stats()[0].dropped_for(Category::Error, Reason::EventProcessor), 2);

    run(shop(&sentry).failed_request_status_codes([404..=404]), || {
        drive(strict(), &["/pay/404", "/pay/500"], &[])
    });
    assert_eq!(only(sentry.project("billing").errors())["extra"]["uri"], "/pay/404");
}

#[test]
fn further_middleware_can_be_named() {
    async fn log_failure(request: Request, next: Next) -> axum::response::Response {
        let answer = async {
            let response = next.run(request).await;
            error!(target: "search::middleware", status = response.status().as_u16(), "failed");
            response
        };
        answer.instrument(info_span!(target: "search::middleware", "around")).await
    }
    for (named, expected) in [(&["search::middleware"][..], [1, 0, 0]), (&[], [0, 2, 0])] {
        let sentry = FakeSentry::start();
        let app = service().layer(from_fn(log_failure));
        run(shop(&sentry).middleware(named), || drive(app, &["/pay/500", "/pay/404"], &[]));
        assert_eq!(error_counts(&sentry), expected);
    }
}

#[test]
fn requests_under_one_long_lived_span_stay_apart() {
    use tower::ServiceExt;
    let sentry = FakeSentry::start();
    run(shop(&sentry), || {
        let _server = info_span!("server").entered();
        for path in ["/visit/ada", "/visit/nobody", "/pay/500", "/plain"] {
            block_on(traced().oneshot(request(sentry.address(), path, &[]))).unwrap();
        }
    });
    assert_eq!(error_counts(&sentry), [3, 0, 1]);
    assert!(sentry.project("billing").errors()[1]["user"].is_null());
}

/// Calls `meanwhile` in a request that has finished `spans` transactions of `billing`.
fn in_open_request(
    router: &Router,
    spans: usize,
    meanwhile: impl Fn() + Clone + Send + Sync + 'static,
) {
    let handler = move || async move {
        (0..spans).for_each(|_| drop(info_span!(target: "billing", "step")));
        meanwhile();
        StatusCode::OK
    };
    let app = axum::Router::new().route("/", get(handler)).layer(TraceLayer::new_for_http());
    crate::common::run_on(router, || {
        block_on(async { fetch(request(serve(app).await, "/", &[])).await.unwrap() })
    });
}

#[test]
fn a_transaction_waits_for_its_request_but_not_past_a_flush() {
    let sentry = FakeSentry::start();
    let router = shop(&sentry).traces_sample_rate(1.0).build().unwrap();
    let (seen, counts) = std::sync::mpsc::channel();
    let inside = router.clone();
    in_open_request(&router, 1, move || {
        let queued = inside.stats()[0].queued(Category::Transaction);
        flush(&inside);
        seen.send((queued, inside.stats()[0].sent(Category::Transaction))).unwrap();
    });
    assert_eq!(counts.recv(), Ok((1, 1)));
    assert_eq!(sentry.project("billing").transactions().len(), 1);
}

#[test]
fn a_request_that_never_ends_holds_its_transactions_only_so_long_and_so_many() {
    for (spans, arrived) in [(70, 6), (1, 1)] {
        let sentry = std::sync::Arc::new(FakeSentry::start());
        let router = shop(&sentry).traces_sample_rate(1.0).build().unwrap();
        let waiting = sentry.clone();
        in_open_request(&router, spans, move || {
            _ = waiting.wait_for("billing", |inbox| inbox.transactions().len() >= arrived)
        });
        assert_eq!(sentry.project("billing").transactions().len(), spans);
    }
}
