//! What other C libraries and kernels lack, made to be lacking here.
#![allow(unsafe_code)]

use test_support::{FakeSentry, in_own_process};

use crate::common::{self, flush};
use crate::support::{Samples, busy, continuous, wait_until_sampled};

/// Works as musl's functions do: with no unwind table, and with the frame pointer put to other use.
#[cfg(target_arch = "x86_64")]
#[unsafe(naked)]
extern "C" fn without_tables() {
    std::arch::naked_asm!(
        // This keeps the work clear of the described function before it.
        ".fill 32, 1, 0x90",
        "push rbp",
        "sub rsp, 512",
        "mov ebp, 200000",
        "2: dec ebp",
        "jnz 2b",
        "add rsp, 512",
        "pop rbp",
        "ret",
    )
}

#[test]
#[cfg(target_arch = "x86_64")]
fn code_without_unwind_tables_keeps_its_callers() {
    #[inline(never)]
    fn caller() {
        without_tables();
    }
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = common::install(continuous(&sentry));
        router.start_profiler();
        wait_until_sampled();
        busy(500, caller);
        flush(&router);
        let mut samples = Samples::sent_to(&sentry, "app");
        samples.0.retain(|sample| sample.functions[0].ends_with("without_tables"));
        let whole = samples.0.iter().filter(|sample| {
            sample.functions.get(1).is_some_and(|name| name.ends_with("::caller"))
                && sample.functions.iter().any(|name| name.ends_with("in_own_process"))
        });
        assert!(samples.0.len() >= 20 && whole.count() == samples.0.len(), "{samples:?}");
    });
}

/// Makes `timer_create` fail as it does on a kernel that has no clocks for threads.
fn refuse_timers() {
    let step = |code: u32, k: u32, jf| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ, libc::SYS_timer_create as u32, 1),
        step(libc::BPF_RET, libc::SECCOMP_RET_ERRNO | libc::EINVAL as u32, 0),
        step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let filter = libc::sock_fprog { len: 4, filter: steps.as_mut_ptr() };
    // SAFETY: the kernel only reads the filter, which holds for this thread and those it starts.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &filter), 0);
    }
}

#[test]
fn a_kernel_without_timers_gets_one_warning() {
    let warnings = in_own_process(|| {
        refuse_timers();
        let sentry = FakeSentry::start();
        let router = common::install(continuous(&sentry));
        router.start_profiler();
        busy(1000, thumbnails::render);
        flush(&router);
    });
    if let Some(warnings) = warnings {
        assert_eq!(warnings.matches("gives it no timer").count(), 1, "{warnings}");
    }
}
