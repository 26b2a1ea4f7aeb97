//! A timer that counts one thread's CPU time and signals that thread.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::io;

use crate::protocol::profile::SAMPLE_PERIOD;
use crate::sys::random;

/// The kernel's id of a running timer. Dropping it stops it.
pub(super) struct Timer(c_int);

impl Timer {
    /// Sends `signal`, carrying `value`, each time the thread has run for one period.
    pub(super) fn start(thread_id: u32, signal: c_int, value: usize) -> io::Result<Self> {
        // The kernel's name for a thread's CPU clock, which `pthread_getcpuclockid` would give.
        let clock = !(thread_id as libc::clockid_t) << 3 | 0b110;
        // SAFETY: a `sigevent` is numbers and a pointer, valid when zeroed.
        let mut event: libc::sigevent = unsafe { std::mem::zeroed() };
        event.sigev_notify = libc::SIGEV_THREAD_ID;
        event.sigev_notify_thread_id = thread_id as c_int;
        event.sigev_signo = signal;
        event.sigev_value.sival_ptr = std::ptr::without_provenance_mut(value);
        let mut id: c_int = 0;
        // SAFETY: both pointers are to locals of the types that the kernel expects.
        check(unsafe {
            libc::syscall(libc::SYS_timer_create, clock, &raw const event, &raw mut id)
        })?;
        let timer = Self(id);

        // A random first period gives a short-lived thread its fair chance of a sample.
        let period = u64::from(SAMPLE_PERIOD.subsec_nanos());
        let [it_interval, it_value] = [period, 1 + random::u64() % period]
            .map(|nanos| libc::timespec { tv_sec: 0, tv_nsec: nanos as _ });
        let times = libc::itimerspec { it_interval, it_value };
        // SAFETY: `times` is only read, and the old setting is not asked for.
        check(unsafe { libc::syscall(libc::SYS_timer_settime, id, 0, &raw const times, 0_usize) })?;
        Ok(timer)
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        // SAFETY: the timer is ours, and its id is not used again.
        unsafe { libc::syscall(libc::SYS_timer_delete, self.0) };
    }
}

fn check(result: libc::c_long) -> io::Result<()> {
    if result == -1 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
