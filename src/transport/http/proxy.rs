//! Chooses a project's proxy: from the options, else from the environment.

use std::net::IpAddr;

use ureq::http::Uri;
use ureq::{Proxy, ProxyProtocol};

use super::address::{host_and_port, ip_address, is_https};
use crate::config::DeliverySettings;
use crate::sys::diagnostics::WarnOnce;

/// A bad option is an error. A bad variable may be meant for other programs, so it is a warning.
/// Neither message quotes the address, which may hold a password.
pub(super) fn choose(target: &Uri, settings: &DeliverySettings) -> Result<Option<Proxy>, String> {
    let option = |name: &str, address: &Option<String>| {
        let parsed = address.as_deref().map(parse).transpose();
        parsed.map_err(|fault| format!("`{name}` {fault}"))
    };
    let http = option("http_proxy", &settings.http_proxy)?;
    let https = option("https_proxy", &settings.https_proxy)?.filter(|_| is_https(target));

    let (host, port) = host_and_port(target);
    let exempt = settings.no_proxy.clone().or_else(|| Some(variable(&["no_proxy", "NO_PROXY"])?.1));
    if exempt.is_some_and(|list| is_exempt(&list, host, port)) {
        return Ok(None);
    }
    Ok(https.or(http).unwrap_or_else(|| {
        // To a proxy on another machine, `localhost` is not this one.
        from_environment(target).filter(|proxy| !is_loopback(host) || is_loopback(proxy.host()))
    }))
}

fn from_environment(target: &Uri) -> Option<Proxy> {
    static UNUSABLE: WarnOnce = WarnOnce::new();
    let names =
        ["https_proxy", "HTTPS_PROXY", "http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"];
    let mut names = names[if is_https(target) { 0 } else { 2 }..].to_vec();
    // Under CGI, a request's `Proxy` header arrives as this variable.
    names.retain(|&name| name != "HTTP_PROXY" || std::env::var_os("REQUEST_METHOD").is_none());
    let (name, address) = variable(&names)?;
    parse(&address).unwrap_or_else(|fault| {
        UNUSABLE.warn(format_args!("connecting without a proxy, as {name} {fault}"));
        None
    })
}

/// The first of the variables that is set and not blank.
fn variable(names: &[&'static str]) -> Option<(&'static str, String)> {
    let mut values = names.iter().filter_map(|&name| Some((name, std::env::var(name).ok()?)));
    values.find(|(_, value)| !value.trim().is_empty())
}

/// An empty address means no proxy.
fn parse(address: &str) -> Result<Option<Proxy>, &'static str> {
    let address = address.trim();
    if address.is_empty() {
        return Ok(None);
    }
    // With a scheme in place, ureq has no need to guess one, which it cannot do for every input.
    let scheme = if address.contains("://") { "" } else { "http://" };
    let has_valid_port = |proxy: &Proxy| {
        let authority = proxy.uri().authority().map_or("", |authority| authority.as_str());
        authority.ends_with(proxy.host()) || proxy.uri().port_u16().is_some()
    };
    match Proxy::new(&format!("{scheme}{address}")).ok().filter(has_valid_port) {
        Some(proxy) if !matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https) => {
            Err("names a SOCKS proxy, which is not supported; use an `http://` or `https://` proxy")
        }
        Some(proxy) if !proxy.host().is_empty() => Ok(Some(proxy)),
        _ => Err(
            "is not the address of an HTTP proxy; write it like `http://user:password@host:3128`",
        ),
    }
}

/// The proxy's own address, for a request that is handed to it whole.
pub(super) fn without_password(proxy: &Proxy) -> Option<Uri> {
    format!("{}://{}:{}/", proxy.uri().scheme_str()?, proxy.host(), proxy.port()).parse().ok()
}

/// The value of `Proxy-Authorization`, which holds the user and the password in Base64.
pub(super) fn authorization(proxy: &Proxy) -> Option<String> {
    const DIGITS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let plain = format!("{}:{}", proxy.username()?, proxy.password().unwrap_or_default());
    let mut value = "Basic ".to_owned();
    for bytes in plain.as_bytes().chunks(3) {
        let bits = (0..3).fold(0, |bits, at| bits << 8 | usize::from(*bytes.get(at).unwrap_or(&0)));
        let digit = |at: usize| char::from(DIGITS[bits >> (18 - 6 * at) & 63]);
        value.extend((0..4).map(|at| if at <= bytes.len() { digit(at) } else { '=' }));
    }
    Some(value)
}

fn is_exempt(list: &str, host: &str, port: u16) -> bool {
    let host = host.trim_end_matches('.').to_ascii_lowercase();
    let mut entries = list.split(|c: char| c == ',' || c.is_whitespace());
    entries.any(|entry| {
        let entry = entry.to_ascii_lowercase();
        let is_bare_address = ip_address(&entry).is_some();
        let without_port = entry.strip_suffix(&format!(":{port}")).filter(|_| !is_bare_address);
        entry == "*" || covers(without_port.unwrap_or(&entry), &host)
    })
}

fn covers(entry: &str, host: &str) -> bool {
    if let Some(host) = ip_address(host) {
        let (network, bits) = entry.split_once('/').unwrap_or((entry, "128"));
        let (Some(network), Ok(bits)) = (ip_address(network), bits.parse::<u32>()) else {
            return false;
        };
        return match (network, host) {
            (IpAddr::V4(a), IpAddr::V4(b)) => {
                (a.to_bits() ^ b.to_bits()).leading_zeros() >= bits.min(32)
            }
            (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros() >= bits,
            _ => false,
        };
    }
    let domain = entry.trim_start_matches('*').trim_matches('.');
    let rest = host.strip_suffix(domain).filter(|_| !domain.is_empty());
    rest.is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost") || ip_address(host).is_some_and(|ip| ip.is_loopback())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_covers_domains_addresses_networks_and_ports() {
        for (list, host, expected) in [
            ("*", "sentry.test", true),
            ("", "sentry.test", false),
            (" a.test , .Sentry.Test,", "o1.sentry.test", true),
            (".sentry.test", "sentry.test", true),
            ("*.sentry.test", "o1.sentry.test", true),
            ("sentry.test", "notsentry.test", false),
            ("sentry.test:443", "sentry.test", true),
            ("sentry.test:9000", "sentry.test", false),
            ("10.0.0.0/8", "10.1.2.3", true),
            ("10.0.0.0/8", "11.1.2.3", false),
            ("2.3", "10.1.2.3", false),
            ("10.1.2.3:443", "10.1.2.3", true),
            ("::1", "[::1]", true),
            ("[::1]:443", "[::1]", true),
            ("fd00::/8", "[fd12::1]", true),
            ("fd00::443", "[fd00::443]", true),
        ] {
            assert_eq!(is_exempt(list, host, 443), expected, "{host} in `{list}`");
        }
    }
}
