//! Looks up options by name, across all groups.

use super::declare::Group;
use super::list::{DeliverySettings, RouteSettings, RouterSettings, Settings};

pub(in crate::config) fn names() -> impl Iterator<Item = &'static str> {
    all().map(|(name, _)| name)
}

fn all() -> impl Iterator<Item = (&'static str, Option<&'static str>)> {
    let (route, delivery) = (RouteSettings::OPTIONS, DeliverySettings::OPTIONS);
    let groups = [route, Settings::OPTIONS, delivery, RouterSettings::OPTIONS];
    groups.into_iter().flatten().copied()
}

/// Tells whether ` # ...` after the option's value is a comment. In free text it is not.
pub(in crate::config) fn allows_comment(name: &str) -> bool {
    let is_free_text = RouteSettings::takes_text(name)
        || Settings::takes_text(name)
        || DeliverySettings::takes_text(name)
        || RouterSettings::takes_text(name);
    // The setters of these take text, but the text has a syntax.
    !is_free_text || name.ends_with("filter") || matches!(name, "targets" | "org_id")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_options_page_lists_every_option_with_its_variable_and_default() {
        let rows =
            include_str!("../../../docs/options.md").lines().filter(|row| row.starts_with("| `"));
        let mut listed: Vec<_> = rows
            .map(|row| {
                let cells: Vec<&str> = row[2..].split(" | ").collect();
                // A default that is not a value, such as the host name, is in plain words.
                let default = cells[3].strip_prefix('`').and_then(|cell| cell.strip_suffix('`'));
                (cells[0].trim_matches('`'), cells[1].trim_matches('`').to_owned(), default)
            })
            .collect();
        let mut declared: Vec<_> = all()
            .map(|(name, default)| {
                let route = if RouteSettings::has(name) { "__NAME" } else { "" };
                (name, format!("SENTRY_{}{route}", name.to_uppercase()), default)
            })
            .collect();
        listed.sort();
        declared.sort();
        assert_eq!(listed, declared);
    }
}
