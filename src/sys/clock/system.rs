//! The wall clock as the operating system has it.
#![allow(unsafe_code)]

/// Microseconds since the Unix epoch. It keeps no state, so a signal handler may call it.
#[inline]
pub(crate) fn unix_micros() -> u64 {
    unix_nanos() / 1000
}

/// Through `SystemTime` it takes half as long again.
#[cfg(unix)]
#[inline]
pub(super) fn unix_nanos() -> u64 {
    // SAFETY: a zeroed `timespec` is valid, and `clock_gettime` only fills it.
    let now = unsafe {
        let mut now: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(libc::CLOCK_REALTIME, &mut now);
        now
    };
    (now.tv_sec.max(0) as u64).saturating_mul(1_000_000_000).saturating_add(now.tv_nsec as u64)
}

#[cfg(not(unix))]
pub(super) fn unix_nanos() -> u64 {
    if cfg!(is_bare_wasm) {
        return 0;
    }
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64
}
