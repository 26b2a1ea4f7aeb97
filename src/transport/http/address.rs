//! Reads the parts of a URL that say where to connect.

use std::net::IpAddr;

use ureq::http::Uri;

pub(super) fn is_https(uri: &Uri) -> bool {
    uri.scheme_str() == Some("https")
}

pub(super) fn host_and_port(uri: &Uri) -> (&str, u16) {
    (uri.host().unwrap_or_default(), uri.port_u16().unwrap_or(if is_https(uri) { 443 } else { 80 }))
}

/// The address that a host is written as, if it is not a name.
pub(super) fn ip_address(host: &str) -> Option<IpAddr> {
    host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host).parse().ok()
}
