//! Reads a routes string: `billing=DSN,acme_*=DSN,sqlx=inherit,noisy=off,DSN`.

use crate::config::error::ConfigError;
use crate::config::raw::RawConfig;
use crate::config::route::Route;
use crate::config::text::{entries, plain_entry_len, unquote, without_comments};

pub(super) fn read(
    text: &str,
    origin: Option<&str>,
    raw: &mut RawConfig,
) -> Result<(), ConfigError> {
    let text = without_comments(text);
    for (index, entry) in entries(unquote(&text), plain_entry_len).map(unquote).enumerate() {
        let has_dsn = |text: &str| text.contains('@') || text.contains("://");
        let is_keyword = ["off", "inherit"].iter().any(|word| word.eq_ignore_ascii_case(entry));
        let (name, destination) = match entry.split_once('=') {
            Some((name, destination)) if !has_dsn(name) => (Some(unquote(name)), destination),
            _ if has_dsn(entry) || is_keyword => (None, entry),
            _ if entry.is_empty() => continue,
            // The entry is not shown: it may be a key that has lost the rest of its DSN.
            _ => {
                let message = format!(
                    "entry {} of the routes has no destination; write `target=DSN`, `target=inherit` or `target=off`",
                    index + 1
                );
                return Err(ConfigError::new(message).at(origin));
            }
        };
        raw.add(name, Route::to(destination, origin), origin)?;
    }
    Ok(())
}
