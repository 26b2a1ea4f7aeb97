//! Facts about this machine and thread.
#![allow(unsafe_code)]

use std::cell::Cell;

use once_cell::race::OnceBox;

use super::fork::epoch;

/// The machine, as `uname` describes it.
pub(crate) struct Host {
    pub(crate) name: Option<String>,
    pub(crate) os: String,
    pub(crate) os_version: Option<String>,
}

pub(crate) fn host() -> &'static Host {
    static HOST: OnceBox<Host> = OnceBox::new();
    HOST.get_or_init(|| {
        Box::new(uname().unwrap_or_else(|| Host {
            name: std::env::var("COMPUTERNAME").ok(),
            os: std::env::consts::OS.to_owned(),
            os_version: None,
        }))
    })
}

#[cfg(unix)]
fn uname() -> Option<Host> {
    // SAFETY: `utsname` is arrays of C characters, valid when zeroed; `uname` only fills it.
    let names = unsafe {
        let mut names: libc::utsname = std::mem::zeroed();
        (libc::uname(&mut names) >= 0).then_some(names)?
    };
    let text = |field: &[libc::c_char]| {
        let bytes: Vec<u8> =
            field.iter().map(|c| c.to_ne_bytes()[0]).take_while(|&b| b != 0).collect();
        String::from_utf8_lossy(&bytes).into_owned()
    };
    Some(Host {
        name: Some(text(&names.nodename)).filter(|name| !name.is_empty()),
        os: text(&names.sysname),
        os_version: Some(text(&names.release)),
    })
}

#[cfg(not(unix))]
fn uname() -> Option<Host> {
    None
}

/// The calling thread's id: the kernel's on Linux, so that it matches profiles and `top`.
#[inline]
pub(crate) fn thread_id() -> u32 {
    thread_local! {
        static ID: Cell<(u32, u32)> = const { Cell::new((0, 0)) };
    }
    match ID.get() {
        (read_in, id) if id != 0 && read_in == epoch() => id,
        _ => {
            let id = new_thread_id();
            ID.set((epoch(), id));
            id
        }
    }
}

#[cfg(target_os = "linux")]
fn new_thread_id() -> u32 {
    // SAFETY: `gettid` takes no argument and cannot fail.
    unsafe { libc::syscall(libc::SYS_gettid) as u32 }
}

#[cfg(not(target_os = "linux"))]
fn new_thread_id() -> u32 {
    static NEXT: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(1);
    NEXT.fetch_add(1, std::sync::atomic::Ordering::Relaxed)
}
