//! The person or account that a request acts for.

use std::net::IpAddr;

use super::json::{ToJson, write_object};
use super::limits::cut_line;
use super::value::Map;

/// Whom an event happened to. Start from [`User::default`], which is nobody.
///
/// ```
/// use tracing_sentry_router::data::User;
///
/// let user = User::default().with_id("42").with_email("ada@example.com");
/// assert_eq!(user.id(), Some("42"));
/// assert_eq!(user.username(), None);
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct User {
    /// In the order of [`KEYS`].
    pub(crate) parts: [Option<String>; 4],
}

/// Each part's name, and its length in Sentry.
const KEYS: [(&str, usize); 4] =
    [("id", 128), ("email", 75), ("username", 128), ("ip_address", 128)];
const IP_ADDRESS: usize = 3;

macro_rules! parts {
    ($($index:literal $get:ident $with:ident $what:literal;)*) => {$(
        #[doc = concat!("The user's ", $what, ".")]
        pub fn $get(&self) -> Option<&str> {
            self.parts[$index].as_deref()
        }

        #[doc = concat!("Sets the user's ", $what, ".")]
        #[must_use]
        pub fn $with(mut self, $get: impl Into<String>) -> Self {
            self.set($index, $get.into());
            self
        }
    )*};
}

impl User {
    parts! {
        0 id with_id "id in your system";
        1 email with_email "email address";
        2 username with_username "login name";
        3 ip_address with_ip_address "IP address";
    }

    /// The index of the part with this name.
    pub(crate) fn part(name: &str) -> Option<usize> {
        KEYS.iter().position(|(key, _)| *key == name)
    }

    pub(crate) fn set(&mut self, part: usize, mut text: String) {
        cut_line(&mut text, KEYS[part].1);
        text.shrink_to_fit();
        self.parts[part] = Some(text).filter(|text| !text.is_empty());
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.parts.iter().all(Option::is_none)
    }

    /// Adds the user to a log's, metric's or streamed span's attributes.
    pub(crate) fn add_to(&self, attributes: &mut Map) {
        let names = ["user.id", "user.email", "user.name", "user.ip_address"];
        for (name, part) in names.into_iter().zip(&self.parts) {
            attributes.extend(part.as_deref().map(|text| (name.to_owned(), text.into())));
        }
    }
}

impl ToJson for User {
    fn write_json(&self, out: &mut Vec<u8>) {
        write_object(out, |user| {
            for ((key, _), part) in KEYS.iter().zip(&self.parts).take(IP_ADDRESS) {
                user.optional(key, part.as_ref());
            }
            // Sentry voids anything but an address here, and a socket address is an easy slip.
            if let Some(text) = self.ip_address() {
                let socket = text.parse::<std::net::SocketAddr>().map(|socket| socket.ip());
                match text.parse::<IpAddr>().or(socket) {
                    Ok(address) => user.field("ip_address", address.to_string()),
                    Err(_) if text == "{{auto}}" => user.field("ip_address", text),
                    Err(_) => user.object("data", |data| data.field("ip_address", text)),
                }
            }
        });
    }
}
