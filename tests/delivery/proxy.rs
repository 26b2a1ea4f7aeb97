//! Proxies, from options and from the environment.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use test_support::{FakeSentry, PATIENCE, Reply, is_child};
use tracing_sentry_router::VerifyErrorKind;

use crate::harness::*;

/// Answers `CONNECT`, and passes on other requests. Whatever the host, it connects to loopback.
pub struct Proxy {
    pub url: String,
    heads: Arc<Mutex<Vec<String>>>,
    /// Tells of each tunnel that the server has closed.
    closed: mpsc::Receiver<()>,
}

impl Proxy {
    /// It gives this status to `CONNECT`, and passes on no other request.
    pub fn answering(status: u16) -> Self {
        Self::start(status, false)
    }

    pub fn refusing_connect(status: u16) -> Self {
        Self::start(status, true)
    }

    fn start(status: u16, forwards: bool) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (on_close, closed) = mpsc::channel();
        let proxy = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            heads: Arc::default(),
            closed,
        };
        let heads = proxy.heads.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let (heads, on_close) = (heads.clone(), on_close.clone());
                thread::spawn(move || tunnel(client, status, forwards, &heads, on_close));
            }
        });
        proxy
    }

    fn take_heads(&self) -> String {
        std::mem::take(&mut *self.heads.lock().unwrap()).concat()
    }
}

fn tunnel(
    mut client: TcpStream,
    status: u16,
    forwards: bool,
    heads: &Mutex<Vec<String>>,
    on_close: mpsc::Sender<()>,
) -> io::Result<()> {
    let (mut from_client, mut head) = (BufReader::new(client.try_clone()?), String::new());
    while from_client.read_line(&mut head)? > 2 {}
    heads.lock().unwrap().push(head.clone());
    let forwarded = head.strip_prefix("POST http://").filter(|_| forwards);
    if forwarded.is_none() {
        client.write_all(format!("HTTP/1.1 {status} Status\r\n\r\n").as_bytes())?;
        if status != 200 {
            return Ok(());
        }
    }
    let target = forwarded.or(head.strip_prefix("CONNECT ")).expect("a request for a proxy");
    let port = target.split([':', '/', ' ']).nth(1).and_then(|port| port.parse().ok());
    let mut server = TcpStream::connect(("127.0.0.1", port.expect("a port")))?;
    if forwarded.is_some() {
        server.write_all(head.as_bytes())?;
    }
    let mut from_server = server.try_clone()?;
    thread::spawn(move || {
        let _ =
            io::copy(&mut from_server, &mut client).and_then(|_| client.shutdown(Shutdown::Both));
        on_close.send(())
    });
    io::copy(&mut from_client, &mut server)?;
    server.shutdown(Shutdown::Both)
}

#[test]
#[cfg(feature = "rustls")]
fn https_goes_through_the_proxy_which_sees_its_password_and_no_key() {
    let (server, proxy) = (crate::tls::TlsSentry::start("127.0.0.1"), Proxy::answering(200));
    let address = proxy.url.replace("//", "//user:p%40ss@");

    deliver(
        app(&server.dsn).ca_certs(&server.ca_file).https_proxy(address).no_proxy("other.test"),
        || errors(1),
    );

    let heads = proxy.take_heads();
    assert_eq!(server.sentry.project("app").errors().len(), 1);
    assert!(heads.starts_with(&format!("CONNECT {} ", server.sentry.address())), "{heads}");
    assert!(heads.contains("Basic dXNlcjpwQHNz") && !heads.contains("5ec2e7"), "{heads}");
}

#[test]
#[cfg(target_os = "linux")]
fn the_environment_chooses_the_proxy_and_exempts_hosts() {
    if is_child() {
        return assert!(deliver(app(given("DSN")), || errors(1)).1);
    }
    let (sentry, proxy) = (FakeSentry::start(), Proxy::answering(200));
    let (url, bare) = (proxy.url.as_str(), proxy.url.trim_start_matches("http://"));
    let named = "o1.sentry.test";
    for (host, variables, is_proxied) in [
        (named, &[("HTTP_PROXY", url)][..], true),
        (named, &[("http_proxy", bare)], true),
        (named, &[("ALL_PROXY", url), ("HTTP_PROXY", "")], true),
        (named, &[("HTTPS_PROXY", url)], false),
        (named, &[("HTTP_PROXY", url), ("REQUEST_METHOD", "GET")], false),
        (named, &[("HTTP_PROXY", url), ("NO_PROXY", "other.test , .sentry.test")], false),
        (named, &[("HTTP_PROXY", url), ("no_proxy", "entry.test")], true),
        ("127.0.0.1", &[("HTTP_PROXY", url)], true),
        ("127.0.0.1", &[("HTTP_PROXY", &url.replace("127.0.0.1", "proxy.test"))], false),
    ] {
        let dsn = sentry.dsn("app").replace("127.0.0.1", host);

        let stderr = finish(child(&dsn).envs(variables.iter().copied()));

        assert_eq!(proxy.take_heads().contains(host), is_proxied, "{host} with {variables:?}");
        assert_eq!(warnings(&stderr), [""; 0]);
    }
}

#[test]
fn a_proxy_variable_that_we_cannot_use_gives_one_warning() {
    if is_child() {
        return assert!(deliver(app(given("DSN")), || errors(3)).1);
    }
    let sentry = FakeSentry::start();
    for address in ["socks5://user:hush@127.0.0.1:1", "gopher://user:hush@127.0.0.1", "http://"] {
        let dsns = format!("{}|{}", sentry.dsn("app"), sentry.dsn("other"));

        let stderr = finish(child(&dsns).env("ALL_PROXY", address));

        assert!(matches!(warnings(&stderr)[..], [only] if only.contains("ALL_PROXY")), "{stderr}");
        assert!(!stderr.contains("hush"));
    }
}

#[test]
fn a_bad_proxy_option_fails_the_build_without_showing_its_password() {
    for address in
        ["socks5://u:hush@127.0.0.1", "http://u:hush@", "u:hush@127.0.0.1:99999", "a b", "/"]
    {
        let error =
            app("http://key@127.0.0.1/1").http_proxy(address).build().unwrap_err().to_string();

        assert!(error.contains("`http_proxy`") && !error.contains("hush"), "{error}");
    }
}

#[test]
fn a_tunnel_that_was_closed_while_idle_is_not_used_again() {
    let answer_and_close = Reply::Raw(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}".to_vec());
    let ((sentry, _), proxy) = (scripted(vec![answer_and_close]), Proxy::answering(200));
    let builder = app(sentry.dsn("app")).http_proxy(&proxy.url).no_proxy("other.test");
    let (router, _) = deliver(builder.max_retries(0), || errors(1));
    proxy.closed.recv_timeout(PATIENCE).unwrap();

    run(&router, || errors(1));

    assert!(router.flush(PATIENCE), "{}", stats(&router));
    assert_eq!(sentry.project("app").errors().len(), 1);
}

#[test]
fn a_test_event_names_a_proxy_that_refuses() {
    let (sentry, proxy) = (FakeSentry::start(), Proxy::answering(407));

    let error = verify_error(app(sentry.dsn("app")).http_proxy(&proxy.url).no_proxy("other.test"));

    assert_eq!(error.kind(), VerifyErrorKind::Proxy);
    assert!(error.to_string().contains("407"), "{error}");
}

#[test]
fn plain_http_is_handed_to_a_proxy_that_refuses_connect() {
    for (status, password, encoded) in
        [(403, "p%40ss", "dXNlcjpwQHNz"), (405, "pa", "dXNlcjpwYQ=="), (501, "pas", "dXNlcjpwYXM=")]
    {
        let (sentry, proxy) = (FakeSentry::start(), Proxy::refusing_connect(status));
        let builder = app(sentry.dsn("app").replace("127.0.0.1", "sentry.test")).max_retries(0);
        let address = proxy.url.replace("//", &format!("//user:{password}@"));
        let builder = builder.http_proxy(address).no_proxy("other.test").max_connections(1);

        assert!(deliver(builder, || errors(5)).1);

        let (inbox, host) =
            (sentry.project("app"), format!("sentry.test:{}", sentry.address().port()));
        assert_eq!(inbox.errors().len(), 5);
        assert_eq!(inbox.requests[4].headers["host"], host);
        assert_eq!(inbox.requests[4].headers["proxy-authorization"], format!("Basic {encoded}"));
        let heads = proxy.take_heads();
        assert_eq!(heads.matches("CONNECT").count(), 1, "{heads}");
        assert!(heads.contains(&format!("POST http://{host}/api/1/envelope/ HTTP/1.1")), "{heads}");
    }
}

#[test]
fn a_proxy_that_refuses_everything_is_not_taken_for_the_server() {
    let (sentry, proxy) = (FakeSentry::start(), Proxy::answering(403));

    let error = verify_error(app(sentry.dsn("app")).http_proxy(&proxy.url).no_proxy("other.test"));

    assert_eq!(error.kind(), VerifyErrorKind::Proxy);
    assert!(error.to_string().contains("refuses CONNECT"), "{error}");
}

#[test]
#[cfg(feature = "rustls")]
fn https_is_never_handed_to_a_proxy_in_the_clear() {
    let (server, proxy) = (crate::tls::TlsSentry::start("127.0.0.1"), Proxy::refusing_connect(403));

    let error = verify_error(app(&server.dsn).https_proxy(&proxy.url).no_proxy("other.test"));

    assert!(error.to_string().contains("CONNECT"), "{error}");
    assert!(!proxy.take_heads().contains("POST"));
}

#[test]
#[cfg(feature = "rustls")]
#[ignore = "needs tinyproxy"]
fn tinyproxy_carries_https_and_checks_the_password() {
    struct Running(std::process::Child);
    impl Drop for Running {
        fn drop(&mut self) {
            let _ = self.0.kill().and_then(|()| self.0.wait());
        }
    }
    let server = crate::tls::TlsSentry::start("127.0.0.1");
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let settings = server.ca_file.with_file_name("tinyproxy.conf");
    let text = format!(
        "Port {}\nListen 127.0.0.1\nBasicAuth user hush\nLogLevel Critical\n",
        address.port()
    );
    std::fs::write(&settings, text).unwrap();
    let tinyproxy =
        std::process::Command::new("tinyproxy").args(["-d", "-c"]).arg(settings).spawn();
    let _running = Running(tinyproxy.expect("tinyproxy is installed"));
    eventually("tinyproxy listens", || TcpStream::connect(address).is_ok());
    let through = |password: &str| {
        let builder = app(&server.dsn).ca_certs(&server.ca_file).no_proxy("other.test");
        builder.https_proxy(format!("http://user:{password}@{address}"))
    };

    assert_eq!(verify_error(through("wrong")).kind(), VerifyErrorKind::Proxy);
    deliver(through("hush"), || errors(20));

    assert_eq!(server.sentry.project("app").errors().len(), 20);
}
