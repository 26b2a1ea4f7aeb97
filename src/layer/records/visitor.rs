//! Reads a record's fields into a buffer. Users' `Debug` and `Display` impls run here, under no lock.

use std::error::Error;
use std::fmt::{self, Write};

use tracing::field::{Field, Visit};

use crate::context::{Fields, Report, Role, Roles, report};
use crate::layer::state::callsite::{CallsitePlan, FieldPlan};
use crate::scrub::{FILTERED, Scrubber};

pub(crate) struct FieldVisitor<'a> {
    out: &'a mut Fields,
    plans: &'a [FieldPlan],
    /// The rules for secrets, if they are not those that the plans were made for.
    guest_of: Option<&'a Scrubber>,
    wants_report: bool,
    /// The exception, and the name of the field that held it.
    pub(crate) report: Option<(&'static str, Report)>,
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
        Self {
            out,
            plans: &plan.fields,
            guest_of: (!is_home).then_some(scrubber),
            wants_report: false,
            report: None,
        }
    }

    /// Also reads the `error` field, or any `&dyn Error`, as a chain of exceptions.
    #[inline]
    pub(crate) fn with_report(self, wants_report: bool) -> Self {
        Self { wants_report, ..self }
    }

    /// How to store a field; `None` if that is done, as a secret's value is never even copied.
    #[inline(always)]
    fn plan(&mut self, field: &Field) -> Option<&'a FieldPlan> {
        let plan = self.plans.get(field.index()).filter(|plan| plan.key.role != Role::Bridged)?;
        if Roles::SCRUBBED.has(plan.key.role)
            && self.guest_of.map_or(plan.is_secret, |scrubber| scrubber.is_secret(plan.key.name))
        {
            self.out.push_text(&plan.key, FILTERED);
            return None;
        }
        Some(plan)
    }

    #[inline]
    fn is_report(&self, plan: &FieldPlan) -> bool {
        self.wants_report && plan.key.role == Role::Error && self.may_replace_report(plan)
    }

    /// The first field that holds an error is the exception, unless one is named `error`.
    #[inline]
    fn may_replace_report(&self, plan: &FieldPlan) -> bool {
        self.report.is_none() || plan.key.name == "error"
    }

    #[cold]
    fn keep_report(&mut self, plan: &FieldPlan, report: Report) {
        self.out.push_written(&plan.key, |out| _ = report.write_line(out));
        self.report = Some((plan.key.name, report));
    }

    #[cold]
    fn keep_formatted(&mut self, plan: &FieldPlan, value: &dyn fmt::Debug) {
        self.keep_report(plan, Report::from_formatted(value));
    }

    fn record_wide(&mut self, field: &Field, narrow: Option<i64>, wide: impl fmt::Display) {
        match narrow {
            Some(number) => self.record_i64(field, number),
            None => self.record_debug(field, &format_args!("{wide}")),
        }
    }
}

impl Visit for FieldVisitor<'_> {
    fn record_bool(&mut self, field: &Field, value: bool) {
        // A flag is no secret, whatever its name.
        self.plans.get(field.index()).inspect(|plan| self.out.push_bool(&plan.key, value));
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.plan(field).inspect(|plan| self.out.push_integer(&plan.key, value));
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.plan(field).inspect(|plan| self.out.push_float(&plan.key, value));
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
        match self.plan(field) {
            Some(plan) if self.is_report(plan) => {
                self.keep_formatted(plan, &format_args!("{value}"))
            }
            Some(plan) => self.out.push_text(&plan.key, value),
            None => {}
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        match self.plan(field) {
            Some(plan) if self.is_report(plan) => self.keep_formatted(plan, value),
            Some(plan) => {
                self.out.push_written(&plan.key, |out| out.guarded(|out| write!(out, "{value:?}")))
            }
            None => {}
        }
    }

    fn record_error(&mut self, field: &Field, error: &(dyn Error + 'static)) {
        let Some(plan) = self.plan(field) else { return };
        if self.wants_report && self.may_replace_report(plan) {
            return self.keep_report(plan, Report::from_error(error));
        }
        self.out.push_written(&plan.key, |out| {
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
