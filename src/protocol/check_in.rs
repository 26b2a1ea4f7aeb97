//! A cron monitor's check-in.

use std::time::Duration;

use super::envelope::Item;
use super::ids::{EventId, TraceId};
use super::json::object_bytes;
use super::outcome::Category;

/// One run of a monitored job.
#[derive(Clone, Debug)]
pub(crate) struct CheckIn {
    pub(crate) id: EventId,
    pub(crate) slug: String,
    pub(crate) schedule: Option<Schedule>,
    pub(crate) timezone: Option<String>,
    pub(crate) trace_id: TraceId,
}

#[derive(Clone, Debug)]
pub(crate) enum Schedule {
    Crontab(String),
    Interval(u32, &'static str),
}

impl Schedule {
    /// Reads a crontab of five fields, a name such as `@daily`, or an interval such as `2 hours`.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        const UNITS: [&str; 6] = ["minute", "hour", "day", "week", "month", "year"];
        let words: Vec<_> = text.split_whitespace().collect();
        match words[..] {
            [name] if name.starts_with('@') => Some(Self::Crontab(name.to_owned())),
            [_, _, _, _, _] => Some(Self::Crontab(words.join(" "))),
            [count, unit] => {
                let is_unit =
                    |name: &&str| unit.trim_end_matches(['s', 'S']).eq_ignore_ascii_case(name);
                let count = count.parse().ok().filter(|&count| count > 0)?;
                Some(Self::Interval(count, UNITS.into_iter().find(is_unit)?))
            }
            _ => None,
        }
    }
}

impl CheckIn {
    /// `end` is how long the run took and whether it succeeded; `None` while it is in progress.
    pub(crate) fn to_item(
        &self,
        end: Option<(Duration, bool)>,
        release: Option<&str>,
        environment: &str,
    ) -> Item {
        let status = match end {
            None => "in_progress",
            Some((_, true)) => "ok",
            Some((_, false)) => "error",
        };
        let payload = object_bytes(|out| {
            out.field("check_in_id", self.id);
            out.field("monitor_slug", &self.slug);
            out.field("status", status);
            out.optional("duration", end.map(|(duration, _)| duration.as_secs_f64()));
            out.optional("release", release);
            out.field("environment", environment);
            out.object("contexts", |contexts| {
                contexts.object("trace", |trace| trace.field("trace_id", self.trace_id));
            });
            let Some(schedule) = &self.schedule else { return };
            out.object("monitor_config", |config| {
                config.optional("timezone", self.timezone.as_ref());
                config.object("schedule", |out| match schedule {
                    Schedule::Crontab(crontab) => {
                        out.field("type", "crontab");
                        out.field("value", crontab);
                    }
                    Schedule::Interval(count, unit) => {
                        out.field("type", "interval");
                        out.field("value", count);
                        out.field("unit", unit);
                    }
                });
            });
        });
        Item::single("check_in", Category::Monitor, &payload)
    }
}
