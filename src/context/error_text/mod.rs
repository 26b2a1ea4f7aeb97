//! Reads an error back from the text that it was formatted to, as `%e` and `?e` give nothing else.
//!
//! Text comes in, and a chain of exceptions with its place of origin goes out, to `report.rs`. This
//! runs in the logging call, on text of a bounded size, and takes no lock.
//!
//! Start with `chain.rs`. It has `printed.rs` split the reports of anyhow, eyre, color-eyre and
//! snafu, and `derived.rs` split what `#[derive(Debug)]` prints.

mod chain;
mod derived;
mod printed;

pub(super) use self::chain::{Chain, MAX_CHAIN, UNNAMED};
pub(super) use self::derived::leading_type;
