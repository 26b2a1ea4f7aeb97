//! Names the frames of a profiler's samples.

use std::sync::Arc;

use once_cell::race::OnceBool;

use super::{symbols, trim};
use crate::protocol::Frame;
use crate::sys::descriptors::are_descriptors_short;

/// The frames of a sample, outermost first. `addresses` holds the instruction that was interrupted,
/// then return addresses.
pub(crate) fn resolve(addresses: &[usize]) -> Vec<Arc<Frame>> {
    if is_stripped() {
        // Sentry replaces all of a profile's frames or none, so it must get every address.
        let unnamed = |&address| Frame { address: Some(address as u64), ..Frame::default() };
        return addresses.iter().rev().map(unnamed).map(Arc::new).collect();
    }
    let mut return_addresses = addresses.to_vec();
    // A look-up steps back by one byte, to get from a return address into its call.
    if let Some(interrupted) = return_addresses.first_mut() {
        *interrupted = interrupted.saturating_add(1);
    }
    let mut frames = symbols::frames(&return_addresses);
    trim::start_up(&mut frames);
    frames
}

/// Whether this process cannot name its own functions, and leaves that to Sentry.
pub(crate) fn is_stripped() -> bool {
    static IS_STRIPPED: OnceBool = OnceBool::new();
    let find_out = || {
        let here = is_stripped as fn() -> _ as usize + 1;
        let has_no_name = symbols::frames(&[here]).iter().all(|frame| frame.function.is_none());
        if has_no_name && are_descriptors_short() { Err(()) } else { Ok(has_no_name) }
    };
    IS_STRIPPED.get_or_try_init(find_out).unwrap_or(true)
}
