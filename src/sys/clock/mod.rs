//! The wall clock, which is read for each breadcrumb and twice for each timed span.

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod counter;
mod system;

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
pub(crate) use self::counter::unix_micros;

#[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
pub(crate) use self::system::unix_micros;
#[cfg(has_crash_handler)]
pub(crate) use self::system::unix_micros as unix_micros_in_handler;
