//! The client that the official SDK's hubs call, and its transport.

use std::sync::Arc;
use std::time::{Duration, Instant};

use sentry_core::protocol::{EnvelopeItem, ItemContainer};
use sentry_core::{Client, ClientOptions, Envelope, Hub, Transport};
use tracing::Dispatch;

use super::{errors, telemetry, transactions};
use crate::layer::subscriber::lookup::for_each_layer;
use crate::official::hub;
use crate::router::handle::Router;
use crate::router::routing::Routing;
use crate::sys::thread::shielded;

/// A client without a DSN ignores every call. Nothing is ever sent to this one.
const DSN: &str = "https://bridge@tracing-sentry-router.invalid/0";

/// Gives the process's hub and this thread's the bridge's client, unless the program has bound one.
/// The hubs that are made later copy it from those.
pub(crate) fn bind(routing: &Routing) {
    // Making a client fails if it needs a thread and cannot have one.
    shielded(|| {
        let hubs = [Hub::main(), Hub::current()];
        if hubs.iter().filter_map(|hub| hub.client()).all(|client| hub::is_ours(&client)) {
            let client =
                hub::CLIENT.get_or_init(|| Arc::new(Client::with_options(options(routing))));
            let unbound = hubs.iter().filter(|hub| hub.client().is_none());
            unbound.for_each(|hub| hub.bind_client(Some(client.clone())));
        }
    });
}

/// The SDK reads these before any route is known. Each route applies its own afterwards.
fn options(routing: &Routing) -> ClientOptions {
    let default = routing.default_route().and_then(|route| routing.client(route));
    let mut options = ClientOptions::new()
        .dsn(DSN)
        .transport(Arc::new(Bridge))
        .traces_sampler(transactions::sample)
        .max_breadcrumbs(routing.max_breadcrumbs.max(100))
        .send_default_pii(routing.clients().any(|client| client.settings.send_default_pii))
        .strict_trace_continuation(default.is_some_and(|it| it.settings.strict_trace_continuation));
    options.org_id = default.and_then(|client| client.org_id()?.parse().ok());
    // The transport would get these in batches, on a thread that knows nothing of their caller.
    options.before_send_log = Some(Arc::new(|log| {
        telemetry::capture_log(&log);
        None
    }));
    options.before_send_metric = Some(Arc::new(|metric| {
        telemetry::capture_metric(&metric);
        None
    }));
    options
}

struct Bridge;

impl Transport for Bridge {
    fn send_envelope(&self, envelope: Envelope) {
        // A hub that was made before the program bound its own client still holds ours.
        let own = Hub::main().client().filter(|it| !hub::is_ours(it) && !hub::is_asking());
        if let Some(own) = own {
            return hand_over(envelope, &own);
        }
        let (event, others) = hub::open(envelope);
        if let Some((event, files)) = event {
            errors::capture(&event, &files);
        }
        for item in others {
            match item {
                EnvelopeItem::Transaction(transaction) => transactions::capture(*transaction),
                EnvelopeItem::MonitorCheckIn(check_in) => telemetry::capture_check_in(&check_in),
                EnvelopeItem::ItemContainer(ItemContainer::Logs(logs)) => {
                    logs.iter().for_each(telemetry::capture_log);
                }
                EnvelopeItem::ItemContainer(ItemContainer::Metrics(metrics)) => {
                    metrics.iter().for_each(telemetry::capture_metric);
                }
                _ => {}
            }
        }
    }

    fn flush(&self, timeout: Duration) -> bool {
        let (start, mut is_delivered) = (Instant::now(), true);
        for_each_layer(&tracing::dispatcher::get_default(Dispatch::clone), |layer| {
            let router = Router { state: layer.router.clone() };
            is_delivered &= router.flush(timeout.saturating_sub(start.elapsed()));
        });
        is_delivered
    }
}

fn hand_over(envelope: Envelope, client: &Client) {
    let mut prepared = Envelope::new();
    for item in envelope.into_items() {
        match item {
            EnvelopeItem::Event(event) => match client.prepare_event(*event, None) {
                Some(event) => prepared.add_item(event),
                None => return,
            },
            EnvelopeItem::ClientReport(_) => {}
            other => prepared.add_item(other),
        }
    }
    client.send_envelope(prepared);
}
