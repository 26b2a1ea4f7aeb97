//! Checks a merged configuration and resolves it into what the router runs on.
//!
//! Routes share the settings, filters and expressions that they do not override, so a route costs
//! little more than its DSN.

use std::collections::HashMap;
use std::sync::Arc;

use super::error::ConfigError;
use super::filter::Filter;
use super::hooks::Hooks;
use super::options::list::{DeliverySettings, RouteSettings, RouterSettings, Settings};
use super::options::{Destination, Group, Options};
use super::raw::{FALLBACK, RawConfig};
use super::route::{Claim, Route};
use super::table::{self, Table};
use super::text::quoted;
use crate::sys::host::host;

/// A configuration that has passed every check.
#[derive(Debug)]
pub(crate) struct Plan {
    pub(crate) routes: Vec<RoutePlan>,
    /// This is the fallback's index in `routes`, where it comes last.
    pub(crate) fallback: Option<usize>,
    pub(crate) table: Table,
    pub(crate) settings: RouterSettings,
    /// Routes start from these settings, and share the `Arc` of each filter that they do not set.
    pub(crate) shared: Arc<Settings>,
}

#[derive(Debug)]
pub(crate) struct RoutePlan {
    pub(crate) name: String,
    /// These are its entries in the table. The fallback has none unless it was given some.
    pub(crate) targets: Vec<String>,
    pub(crate) destination: Destination,
    pub(crate) isolated: bool,
    pub(crate) enabled: bool,
    pub(crate) claims: Vec<Claim>,
    pub(crate) settings: Arc<Settings>,
    pub(crate) delivery: Arc<DeliverySettings>,
    /// The route's own hooks come first, and the shared ones follow.
    pub(crate) hooks: Hooks,
    pub(crate) has_own_traces_sample_rate: bool,
    pub(crate) has_own_scrub_values: bool,
}

impl Plan {
    pub(super) fn new(raw: RawConfig, hooks: &Hooks) -> Result<Self, ConfigError> {
        let RawConfig { mut shared, mut routes, .. } = raw;
        let is_enabled = shared.remove("enabled").apply_to(RouteSettings::default())?.enabled;
        if let Some(assignment) = shared.first_of::<RouteSettings>() {
            let cause = "only a route has this; put it under `[routes.NAME]` or `[fallback]`";
            return Err(assignment.error(cause));
        }
        let mut settings = shared.apply_to(RouterSettings::default())?;
        // Bare WebAssembly has no sockets or clock, so there the configuration is only checked.
        settings.spotlight.take_if(|_| cfg!(is_bare_wasm));
        let defaults = Defaults::new(&shared, hooks)?;

        routes.sort_by_key(|(name, _)| name == FALLBACK);
        let mut resolved: Vec<RoutePlan> = (routes.iter())
            .map(|(name, route)| {
                defaults.resolve(name, route).map_err(|error| error.in_route(name))
            })
            .collect::<Result<_, _>>()?;
        check_claims(&resolved)?;
        check_delivery(&resolved, &routes)?;
        if !is_enabled || cfg!(is_bare_wasm) {
            // With no destination there is nothing that a consent switch could turn on again, and
            // no spool is opened. `enabled` stops the spans that are open during a reload.
            for route in &mut resolved {
                (route.destination, route.enabled) = (Destination::Off, false);
            }
        }
        Ok(Self {
            fallback: resolved.iter().position(|route| route.name == FALLBACK),
            table: table_of(&resolved, &routes)?,
            routes: resolved,
            settings,
            shared: defaults.settings,
        })
    }
}

/// The values that a route gets for the options that it does not set.
struct Defaults<'a> {
    settings: Arc<Settings>,
    delivery: Arc<DeliverySettings>,
    hooks: &'a Hooks,
    /// This is the shared `filter` as it was before `RUST_LOG` replaced it.
    written_filter: Arc<Filter>,
}

impl<'a> Defaults<'a> {
    fn new(shared: &Options, hooks: &'a Hooks) -> Result<Self, ConfigError> {
        let settings = Settings { server_name: host().name.clone(), ..Settings::default() };
        let mut settings = shared.apply_to(settings)?;
        let written_filter = Arc::clone(&settings.filter);
        follow_rust_log(&mut settings);
        let delivery = Arc::new(shared.apply_to(DeliverySettings::default())?);
        Ok(Self { settings: Arc::new(settings), delivery, hooks, written_filter })
    }

    fn resolve(&self, name: &str, route: &Route) -> Result<RoutePlan, ConfigError> {
        let (options, origin) = (&route.options, route.origin.as_deref());
        if let Some(assignment) = options.first_of::<RouterSettings>() {
            let cause =
                "this holds for the whole router; set it at the top level, before any table";
            return Err(assignment.error(cause));
        }
        let Some(dsn) = options.last("dsn") else {
            let message = "it has no destination; give it a `dsn`, or correct the route's name";
            return Err(ConfigError::new(message).at(origin));
        };
        let own = options.apply_to(RouteSettings::default())?;
        let targets = match own.targets {
            _ if name == FALLBACK && own.dsn == Destination::Inherit => {
                let cause = "the fallback has nothing to inherit from; give it a DSN, or `off`";
                return Err(dsn.error(cause));
            }
            Some(targets) => targets,
            None if name == FALLBACK => Vec::new(),
            None => vec![table::normalise(name).map_err(|cause| {
                ConfigError::new(format_args!("{cause}, or set `targets`")).at(origin)
            })?],
        };

        let is_own = |name| options.last(name).is_some();
        let mut settings = overridden(&self.settings, options)?;
        if is_own("use_rust_log") {
            let settings = Arc::make_mut(&mut settings);
            if !is_own("filter") {
                settings.filter = Arc::clone(&self.written_filter);
            }
            follow_rust_log(settings);
        }
        Ok(RoutePlan {
            name: name.to_owned(),
            targets,
            destination: own.dsn,
            isolated: own.isolated,
            enabled: own.enabled,
            claims: route.claims.clone(),
            has_own_traces_sample_rate: is_own("traces_sample_rate")
                && settings.traces_sample_rate.is_some(),
            has_own_scrub_values: is_own("scrub_values"),
            settings,
            delivery: overridden(&self.delivery, options)?,
            hooks: route.hooks.then(self.hooks),
        })
    }
}

/// Replaces `filter` with `RUST_LOG`, if the settings ask for that.
fn follow_rust_log(settings: &mut Settings) {
    if settings.use_rust_log
        && let Some(filter) = settings.filter.replaced_by_rust_log()
    {
        settings.filter = Arc::new(filter);
    }
}

fn overridden<G: Group>(shared: &Arc<G>, own: &Options) -> Result<Arc<G>, ConfigError> {
    match own.first_of::<G>() {
        Some(_) => own.apply_to(G::clone(shared)).map(Arc::new),
        None => Ok(Arc::clone(shared)),
    }
}

fn table_of(routes: &[RoutePlan], written: &[(String, Route)]) -> Result<Table, ConfigError> {
    let mut table = Table::new();
    for (index, route) in routes.iter().enumerate() {
        for target in &route.targets {
            table.insert(target, index).map_err(|owner| {
                let message = format!(
                    "the target {} is given twice, first to route {}; give it once, and for a copy to two projects write `DSN1|DSN2`",
                    quoted(target),
                    quoted(&routes[owner].name),
                );
                ConfigError::for_route(&route.name, message).at(written[index].1.origin.as_deref())
            })?;
        }
    }
    Ok(table)
}

fn check_claims(routes: &[RoutePlan]) -> Result<(), ConfigError> {
    let mut owners = HashMap::new();
    for route in routes {
        for claim in &route.claims {
            let owner = *owners.entry(claim.type_id).or_insert(&route.name);
            if *owner != route.name {
                let message = format!(
                    "`{}` is already claimed by route {}; let one route claim it",
                    claim.type_name,
                    quoted(owner)
                );
                return Err(ConfigError::for_route(&route.name, message));
            }
        }
    }
    Ok(())
}

/// Routes that name one DSN share its queue and connections, so they must agree on delivery.
fn check_delivery(routes: &[RoutePlan], written: &[(String, Route)]) -> Result<(), ConfigError> {
    let mut first_users = HashMap::new();
    for (index, route) in routes.iter().enumerate() {
        let Destination::Dsns(dsns) = &route.destination else { continue };
        for dsn in dsns {
            let first = *first_users.entry(dsn).or_insert(index);
            if routes[first].delivery == route.delivery {
                continue;
            }
            let is_set =
                |name| [first, index].iter().any(|&i| written[i].1.options.last(name).is_some());
            let suspects: Vec<String> = (DeliverySettings::OPTIONS.iter())
                .filter(|(name, _)| is_set(name))
                .map(|(name, _)| format!("`{name}`"))
                .collect();
            let message = format!(
                "it shares the project {dsn} with route {}, but differs in {}; set that alike on both, or as a shared option",
                quoted(&routes[first].name),
                suspects.join(" or "),
            );
            return Err(ConfigError::for_route(&route.name, message));
        }
    }
    Ok(())
}
