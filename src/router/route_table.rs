//! The routes in force, for a person to read.

use std::fmt;

use super::routing::{RouteEntry, RouteKind, Routing};
use crate::context::IsolationGroup;

/// The routes at one moment. It displays as a table, with keys hidden.
/// See [`Router::routes`](crate::Router::routes).
#[derive(Clone, Debug)]
pub struct RouteTable {
    rows: Vec<[String; 5]>,
    unmatched: Vec<String>,
    unknown_names: u64,
}

impl RouteTable {
    /// The routes that no record has matched so far. After a representative run, these are likely
    /// typos. A record below every route's level is never seen, so it matches nothing.
    pub fn unmatched(&self) -> impl Iterator<Item = &str> {
        self.unmatched.iter().map(String::as_str)
    }

    /// How often a `sentry.route` field has named a route that does not exist.
    pub fn unknown_names(&self) -> u64 {
        self.unknown_names
    }

    pub(super) fn new(routing: &Routing, unknown_names: u64) -> Self {
        let named =
            routing.routes.iter().enumerate().filter(|(index, _)| Some(*index) != routing.fallback);
        RouteTable {
            rows: routing
                .routes
                .iter()
                .enumerate()
                .map(|(index, route)| row(route, Some(index) == routing.fallback))
                .collect(),
            unmatched: named
                .filter(|(_, route)| !route.is_matched())
                .map(|(_, route)| route.name.clone())
                .collect(),
            unknown_names,
        }
    }
}

fn row(route: &RouteEntry, is_fallback: bool) -> [String; 5] {
    let mut notes = Vec::new();
    let destination = match &route.kind {
        RouteKind::Off => "off".to_owned(),
        RouteKind::Inherits(_) => "inherit".to_owned(),
        RouteKind::Sends(client) => {
            let settings = &client.settings;
            notes.extend((!client.is_on()).then(|| "switched off".to_owned()));
            notes.extend((client.group != IsolationGroup::SHARED).then(|| "isolated".to_owned()));
            notes.push(settings.environment.clone());
            notes.extend(settings.release.clone());
            notes.extend(
                (settings.sample_rate < 1.0).then(|| format!("errors {}", settings.sample_rate)),
            );
            notes.extend(settings.traces_sample_rate.map(|rate| format!("traces {rate}")));
            client.destination.to_string()
        }
    };
    notes.extend((!is_fallback && !route.is_matched()).then(|| "not matched yet".to_owned()));
    let targets =
        route.targets.iter().map(String::as_str).chain(is_fallback.then_some("(all others)"));
    [
        route.name.clone(),
        targets.collect::<Vec<_>>().join(", "),
        destination,
        route.filters.all()[0].to_string(),
        notes.join(", "),
    ]
}

impl fmt::Display for RouteTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.rows.is_empty() {
            return f.write_str("no routes: nothing is collected");
        }
        let heading = ["ROUTE", "TARGETS", "DESTINATION", "FILTER", "NOTES"].map(str::to_owned);
        let rows = || [&heading].into_iter().chain(&self.rows);
        let widths: [usize; 5] = std::array::from_fn(|column| {
            rows().map(|row| row[column].chars().count()).max().unwrap_or(0).min(100)
        });
        let line = |row: &[String; 5]| {
            let cells: Vec<_> =
                row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
            cells.join("  ").trim_end().to_owned()
        };
        f.write_str(&rows().map(line).collect::<Vec<_>>().join("\n"))?;
        match self.unknown_names {
            0 => Ok(()),
            count => write!(f, "\n`sentry.route` named no route {count} times"),
        }
    }
}
