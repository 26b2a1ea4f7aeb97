//! The wall clock, which is read for each breadcrumb and twice for each timed span.

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod counter;
mod system;

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
pub(crate) use self::counter::unix_micros;

/// Microseconds since the Unix epoch.
#[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
#[inline]
pub(crate) fn unix_micros() -> u64 {
    system::unix_nanos() / 1000
}
