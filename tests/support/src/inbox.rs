//! What one project received.

use serde_json::Value;

use crate::{Envelope, Request};

/// The requests that one project accepted, in order of arrival.
#[derive(Clone, Debug)]
pub struct Inbox {
    /// The requests.
    pub requests: Vec<Request>,
}

impl Inbox {
    pub(crate) fn of(project: &str, accepted: &[Request]) -> Self {
        Self { requests: accepted.iter().filter(|r| r.project == project).cloned().collect() }
    }

    /// The envelopes that hold an item of this type.
    pub fn envelopes(&self, kind: &str) -> Vec<&Envelope> {
        let envelopes = self.requests.iter().map(|request| &request.envelope);
        envelopes.filter(|envelope| envelope.items_of(kind).next().is_some()).collect()
    }

    /// The payloads of one item type, by `timestamp`: parallel connections reorder them.
    pub fn payloads(&self, kind: &str) -> Vec<Value> {
        let items = self.requests.iter().flat_map(|request| request.envelope.items_of(kind));
        by_time(items.map(crate::Item::json).collect())
    }

    /// The entries of all batches of one item type: `log`, `span` or `trace_metric`.
    pub fn batched(&self, kind: &str) -> Vec<Value> {
        let batches = self.payloads(kind);
        by_time(batches.iter().flat_map(|b| b["items"].as_array().cloned().unwrap()).collect())
    }

    /// The error events.
    pub fn errors(&self) -> Vec<Value> {
        self.payloads("event")
    }

    /// The transactions.
    pub fn transactions(&self) -> Vec<Value> {
        self.payloads("transaction")
    }

    /// The message of each error event.
    pub fn messages(&self) -> Vec<String> {
        let message = |error: &Value| error["logentry"]["formatted"].as_str().map(str::to_owned);
        self.errors().iter().map(|error| message(error).unwrap_or_default()).collect()
    }

    /// How many items the client reports gave for this reason and category.
    pub fn reported(&self, reason: &str, category: &str) -> u64 {
        let reports = self.payloads("client_report");
        let entries = reports.iter().flat_map(|r| r["discarded_events"].as_array().unwrap());
        entries
            .filter(|entry| entry["reason"] == reason && entry["category"] == category)
            .map(|entry| entry["quantity"].as_u64().unwrap())
            .sum()
    }
}

fn by_time(mut payloads: Vec<Value>) -> Vec<Value> {
    let time = |payload: &Value| payload["timestamp"].as_f64().unwrap_or_default();
    payloads.sort_by(|a, b| time(a).total_cmp(&time(b)));
    payloads
}
