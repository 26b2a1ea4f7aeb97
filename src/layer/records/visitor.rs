//! Reads a record's fields into a buffer. Users' `Debug` and `Display` impls run here, under no lock.

use std::error::Error;
use std::fmt::{self, Write};

use tracing::field::{Field, Visit};

use crate::context::{Fields, Key, Report, Role, Roles, report};
use crate::layer::state::callsite::{CallsitePlan, FieldPlan};
use crate::scrub::{FILTERED, Scrubber};

/// An event's exception, and the name of the field that held it.
pub(crate) type FoundReport = Option<(&'static str, Report)>;

pub(crate) struct FieldVisitor<'a> {
    out: &'a mut Fields,
    plans: &'a [FieldPlan],
    /// The rules for secrets, if they are not those that the plans were made for.
    guest_of: Option<&'a Scrubber>,
    report: Option<&'a mut FoundReport>,
}

impl<'a> FieldVisitor<'a> {
    /// Empties `out`. `is_home` tells whether `scrubber` is that of the callsite's own route.
    #[inline]
    pub(crate) fn new(
        out: &'a mut Fields,
        plan: &'a CallsitePlan,
        scrubber: &'a Scrubber,
        is_home: bool,
    ) -> Self {
        out.clear();
        Self { out, plans: &plan.fields, guest_of: (!is_home).then_some(scrubber), report: None }
    }

    /// Also reads the `error` field, or any `&dyn Error`, as a chain of exceptions into `report`.
    #[inline]
    pub(crate) fn with_report(self, report: Option<&'a mut FoundReport>) -> Self {
        Self { report, ..self }
    }

    /// The key of a field that is stored as it comes, which most are.
    #[inline(always)]
    fn plain_key(&self, field: &Field) -> Option<&'a Key<'static>> {
        let plan = self.plans.get(field.index())?;
        (plan.is_plain && self.guest_of.is_none()).then_some(&plan.key)
    }

    /// How to store a field; `None` if that is done, as a secret's value is never even copied.
    fn key(&mut self, field: &Field) -> Option<&'a Key<'static>> {
        let plan = self.plans.get(field.index()).filter(|plan| plan.key.role != Role::Bridged)?;
        let is_secret =
            |it: &Scrubber| Roles::SCRUBBED.has(plan.key.role) && it.is_secret(plan.key.name);
        if self.guest_of.map_or(plan.is_secret, is_secret) {
            self.out.push_text(&plan.key, FILTERED);
            return None;
        }
        Some(&plan.key)
    }

    /// The first field that holds an error is the exception, unless one is named `error`.
    fn wants_report(&self, key: &Key<'_>) -> bool {
        self.report.as_ref().is_some_and(|found| found.is_none() || key.name == "error")
    }

    fn keep_report(&mut self, key: &Key<'static>, report: Report) {
        self.out.push_written(key, |out| _ = report.write_line(out));
        if let Some(found) = &mut self.report {
            **found = Some((key.name, report));
        }
    }

    // These three are out of line, so that a plain field's path saves no registers.

    #[inline(never)]
    fn screen_i64(&mut self, field: &Field, value: i64) {
        self.key(field).inspect(|key| self.out.push_integer(key, value));
    }

    #[inline(never)]
    fn screen_str(&mut self, field: &Field, value: &str) {
        match self.key(field) {
            Some(key) if key.role == Role::Error && self.wants_report(key) => {
                self.keep_report(key, Report::from_formatted(&format_args!("{value}")));
            }
            Some(key) => self.out.push_text(key, value),
            None => {}
        }
    }

    #[inline(never)]
    fn screen_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        match self.key(field) {
            Some(key) if key.role == Role::Error && self.wants_report(key) => {
                self.keep_report(key, Report::from_formatted(value));
            }
            Some(key) => self.out.push_debug(key, value),
            None => {}
        }
    }

    #[inline]
    fn record_wide(&mut self, field: &Field, narrow: Option<i64>, wide: impl fmt::Display) {
        match narrow {
            Some(number) => self.record_i64(field, number),
            None => self.record_displayed(field, wide),
        }
    }

    #[cold]
    fn record_displayed(&mut self, field: &Field, value: impl fmt::Display) {
        self.record_debug(field, &format_args!("{value}"));
    }
}

impl Visit for FieldVisitor<'_> {
    fn record_bool(&mut self, field: &Field, value: bool) {
        // A flag is no secret, whatever its name.
        self.plans.get(field.index()).inspect(|plan| self.out.push_bool(&plan.key, value));
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        match self.plain_key(field) {
            Some(key) => self.out.push_integer(key, value),
            None => self.screen_i64(field, value),
        }
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.key(field).inspect(|key| self.out.push_float(key, value));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.record_wide(field, value.try_into().ok(), value);
    }

    fn record_i128(&mut self, field: &Field, value: i128) {
        self.record_wide(field, value.try_into().ok(), value);
    }

    fn record_u128(&mut self, field: &Field, value: u128) {
        self.record_wide(field, value.try_into().ok(), value);
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        match self.plain_key(field) {
            Some(key) => self.out.push_text(key, value),
            None => self.screen_str(field, value),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        match self.plain_key(field) {
            Some(key) => self.out.push_debug(key, value),
            None => self.screen_debug(field, value),
        }
    }

    fn record_error(&mut self, field: &Field, error: &(dyn Error + 'static)) {
        let Some(key) = self.key(field) else { return };
        if self.wants_report(key) {
            return self.keep_report(key, Report::from_error(error));
        }
        self.out.push_written(key, |out| {
            out.guarded(|out| {
                let mut chain = report::sources(error).enumerate();
                chain.try_for_each(|(depth, error)| {
                    write!(out, "{}{error}", if depth == 0 { "" } else { ": " })
                })
            });
        });
    }
}

/// Reads `sentry.route` alone, as the route decides how to read the rest.
#[derive(Default)]
pub(crate) struct RouteName(pub(crate) Option<String>);

impl Visit for RouteName {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.record_debug(field, &format_args!("{value}"));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        if field.name() == "sentry.route" {
            self.0 = Some(report::format(256, format_args!("{value:?}")))
                .filter(|name| !name.is_empty());
        }
    }
}

/// Lends an event's `&dyn Error` values to a closure, which `tracing` allows only during a visit.
pub(crate) struct EachError<F>(pub(crate) F);

impl<F: FnMut(&'static str, &(dyn Error + 'static))> Visit for EachError<F> {
    fn record_error(&mut self, field: &Field, error: &(dyn Error + 'static)) {
        self.0(field.name(), error);
    }

    fn record_debug(&mut self, _: &Field, _: &dyn fmt::Debug) {}
}
