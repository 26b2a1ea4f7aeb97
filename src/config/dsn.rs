//! A project's address and key: `scheme://key[:secret]@host[:port][/prefix]/project_id`.

use std::fmt;

/// A parsed DSN. `Display` and `Debug` hide the key.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Dsn {
    pub(crate) is_https: bool,
    pub(crate) public_key: String,
    pub(crate) secret: Option<String>,
    /// The host is in lower case. An IPv6 address keeps its brackets.
    pub(crate) host: String,
    /// The port is `None` if it is the scheme's default.
    pub(crate) port: Option<u16>,
    /// This is the path before the project id. It is empty or starts with `/`.
    pub(crate) prefix: String,
    pub(crate) project_id: String,
}

impl Dsn {
    /// Parses a DSN. The error gives the cause and the fix, and quotes nothing that may be a key.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim_matches(|c: char| c.is_whitespace() || "\"'\u{feff}".contains(c));
        Self::parse_clean(text).map_err(|cause| {
            format!(
                "the DSN {cause}; copy the whole DSN from the project's Client Keys page in Sentry"
            )
        })
    }

    fn parse_clean(text: &str) -> Result<Self, &'static str> {
        let (is_https, rest) = match text.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (true, rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (false, rest),
            _ => return Err("does not start with `https://` or `http://`"),
        };
        let is_plain = |text: &str, extra: &str| {
            text.chars()
                .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c) || extra.contains(c))
        };
        let (credentials, rest) = rest.split_once('@').ok_or("has no key before an `@`")?;
        let (public_key, secret) = credentials.split_once(':').unwrap_or((credentials, ""));
        if public_key.is_empty() {
            return Err("has no key before the `@`");
        }
        if !is_plain(public_key, "") || !is_plain(secret, "") {
            return Err("has a space or another stray character in its key");
        }
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !port.contains(']') => {
                let port = port.parse().ok().filter(|&port: &u16| port != 0);
                (host, Some(port.ok_or("has a port that is not a number from 1 to 65535")?))
            }
            _ => (authority, None),
        };
        let is_host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
            None => !host.is_empty() && is_plain(host, ""),
        };
        if !is_host {
            return Err("has no valid host after the `@`");
        }
        let (prefix, project_id) = path
            .trim_end_matches('/')
            .rsplit_once('/')
            .ok_or("has no project id after the host")?;
        if !is_plain(project_id, "") || !is_plain(prefix, "/~%") {
            return Err("has a space or another stray character in its path or project id");
        }
        Ok(Self {
            is_https,
            public_key: public_key.to_owned(),
            secret: Some(secret.to_owned()).filter(|secret| !secret.is_empty()),
            host: host.to_ascii_lowercase(),
            port: port.filter(|&port| port != if is_https { 443 } else { 80 }),
            prefix: prefix.to_owned(),
            project_id: project_id.to_owned(),
        })
    }

    /// Gives `scheme://host[:port][/prefix]`.
    fn base_url(&self) -> String {
        let scheme = if self.is_https { "https" } else { "http" };
        let port = self.port.map(|port| format!(":{port}")).unwrap_or_default();
        format!("{scheme}://{}{port}{}", self.host, self.prefix)
    }

    pub(crate) fn envelope_url(&self) -> String {
        format!("{}/api/{}/envelope/", self.base_url(), self.project_id)
    }

    /// Gives the digits of a hosted DSN's `o123.` host.
    pub(crate) fn org_id(&self) -> Option<&str> {
        let (digits, _) = self.host.strip_prefix('o')?.split_once('.')?;
        Some(digits).filter(|id| !id.is_empty() && id.bytes().all(|byte| byte.is_ascii_digit()))
    }
}

impl fmt::Display for Dsn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}/{}", self.base_url(), self.project_id))
    }
}

impl fmt::Debug for Dsn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
