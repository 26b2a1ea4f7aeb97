//! Promises of the public types that no behaviour shows.

use std::error::Error;
use std::fmt::Debug;

use tracing_sentry_router::data::{Event, Log, Metric, ParseEventIdError, Transaction, Value};
use tracing_sentry_router::testing::TestSentry;
use tracing_sentry_router::tower::{ClientLayer, ServerLayer};
use tracing_sentry_router::*;

fn is_shareable<T: Send + Sync + Debug + 'static>() {}
fn is_error<T: Error + Send + Sync + 'static>() {}

// The build fails if one of these stops being true.
const _: [fn(); 7] = [
    is_shareable::<(Router, Builder, Route, Config, SentryLayer, FlushGuard, TraceHeaders)>,
    is_shareable::<(Explanation, RouteTable, Verification, ProjectStats)>,
    is_shareable::<(Event, Transaction, Log, Metric, Value)>,
    is_shareable::<(ServerLayer, ClientLayer, TestSentry)>,
    is_error::<ConfigError>,
    is_error::<VerifyError>,
    is_error::<ParseEventIdError>,
];
