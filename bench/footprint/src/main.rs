use tracing_subscriber::prelude::*;

fn main() {
    let subscriber = tracing_subscriber::registry();
    #[cfg(feature = "ours")]
    let subscriber = {
        use tracing_sentry_router::{Router, SentryLayer};
        subscriber.with(SentryLayer::routed(Router::from_env().expect("valid routes")))
    };
    #[cfg(any(feature = "official", feature = "official-rustls"))]
    let (_guard, subscriber) =
        (sentry::init(()), subscriber.with(sentry::integrations::tracing::layer()));
    subscriber.init();
    tracing::error!("failed");
}
