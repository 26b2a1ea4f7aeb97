//! Takes payments. The billing team owns this crate and its Sentry project.

use std::error::Error;
use std::{fmt, io};

use tracing::{info, instrument};
use tracing_sentry_router::{Route, crate_route};

/// This crate's route, for the application to opt in to. It brings the crate's target and release,
/// and claims its errors wherever they are logged.
pub fn sentry_route(dsn: &str) -> Route {
    crate_route!(dsn).claims::<PaymentError>().tag("team", "billing")
}

/// A payment did not go through.
#[derive(Debug)]
pub struct PaymentError {
    cents: u64,
    source: io::Error,
}

impl fmt::Display for PaymentError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "could not charge {} cents", self.cents)
    }
}

impl Error for PaymentError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&self.source)
    }
}

/// Charges a card.
///
/// # Errors
///
/// Always: the demo's bank is down.
#[instrument(fields(sentry.op = "payment"))]
pub fn charge(cents: u64, card_token: &str) -> Result<(), PaymentError> {
    info!(provider = "acme-pay", "contacting the bank");
    call_bank().map_err(|source| PaymentError { cents, source })
}

#[instrument]
fn call_bank() -> io::Result<()> {
    Err(io::Error::new(io::ErrorKind::TimedOut, "the bank did not answer"))
}

/// One of `parts` equal instalments.
///
/// # Panics
///
/// If `parts` is 0.
pub fn instalment(cents: u64, parts: u64) -> u64 {
    cents / parts
}
