//! Getting data to the server, and accounting for what does not get there.

mod answers;
#[path = "../common/mod.rs"]
mod common;
#[cfg(target_os = "linux")]
mod exhaustion;
mod exit;
mod faults;
mod flush;
#[cfg(unix)]
mod fork;
mod harness;
mod logging;
#[cfg(target_os = "linux")]
mod lookup;
mod proxy;
mod queue;
mod rate_limits;
mod reports;
mod retries;
mod spool;
#[cfg(unix)]
mod spool_faults;
mod threads;
#[cfg(feature = "rustls")]
mod tls;
mod trace_headers;
mod wire;
