//! Checks walks against the system's unwinder, frame by frame.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{CString, c_int, c_void};
use std::hint::black_box;
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::process::Command;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};

use super::cache::RuleCache;
use super::rule::{Kind, Rule};
use super::tables::Tables;
use super::walk::{prepare, walk};

/// Calls its argument from a frame of some shape.
type Shape = fn(Next<'_>);
type Next<'a> = &'a (dyn Fn() + Sync);
type Callback = extern "C" fn(&Next<'_>);

const ORDINARY: &[(&str, Shape)] = &[
    ("small", with_local::<u8>),
    ("large", with_local::<[u8; 70_000]>),
    ("over-aligned", with_local::<OverAligned>),
    ("closures", |next| (0..1).map(black_box).for_each(|_| black_box(Box::new(next))())),
    ("catch_unwind", |next| catch_unwind(AssertUnwindSafe(next)).unwrap()),
    ("landing pad", while_unwinding),
    ("qsort", through_qsort),
    ("thread", |next| on_thread(16 << 20, next)),
    ("frame pointer as data", |next| overwriting_frame_pointer(&next, call)),
];

const UNUSUAL: &[(&str, Shape)] = &[
    ("signal handler", in_signal_handler),
    ("no table", |next| without_table(&next, call)),
    ("expression", |next| with_expression(&next, call)),
    ("other register", |next| from_other_register(&next, call)),
];

#[repr(align(256))]
struct OverAligned(#[expect(dead_code)] u8);

#[inline(never)]
fn with_local<T>(next: Next<'_>) {
    let mut local = MaybeUninit::<T>::uninit();
    black_box(&mut local);
    next();
    black_box(&mut local);
}

fn while_unwinding(next: Next<'_>) {
    struct CallOnDrop<'a>(Next<'a>);
    impl Drop for CallOnDrop<'_> {
        fn drop(&mut self) {
            self.0();
        }
    }
    let unwind = || {
        let _guard = CallOnDrop(next);
        resume_unwind(Box::new(()))
    };
    catch_unwind(AssertUnwindSafe(unwind)).unwrap_err();
}

fn on_thread(stack_size: usize, next: Next<'_>) {
    let thread = std::thread::Builder::new().stack_size(stack_size);
    std::thread::scope(|scope| thread.spawn_scoped(scope, next).unwrap().join().unwrap());
}

thread_local!(static PENDING: Cell<*const c_void> = const { Cell::new(std::ptr::null()) });

fn call_pending() {
    // SAFETY: it is null, or set by a caller on this thread that is still running.
    unsafe { PENDING.take().cast::<Next<'_>>().as_ref() }.inspect(|next| next());
}

fn through_qsort(next: Next<'_>) {
    extern "C" fn compare(_: *const c_void, _: *const c_void) -> c_int {
        call_pending();
        0
    }
    PENDING.set((&raw const next).cast());
    // SAFETY: the array has eight elements of one byte.
    unsafe { libc::qsort([0_u8; 8].as_mut_ptr().cast(), 8, 1, Some(compare)) };
}

fn in_signal_handler(next: Next<'_>) {
    extern "C" fn handler(_: c_int) {
        call_pending();
    }
    PENDING.set((&raw const next).cast());
    // SAFETY: the handler interrupts only `raise`, and nothing else here uses this signal.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (handler as *const () as usize, libc::SA_NODEFER);
        libc::sigaction(libc::SIGURG, &action, std::ptr::null_mut());
        libc::raise(libc::SIGURG);
    }
}

extern "C" fn call(next: &Next<'_>) {
    next();
}

macro_rules! assembly_frames {
    ($($name:ident: $code:literal)*) => {$(
        // SAFETY: each keeps to the calling convention, and calls `callback` with `next`.
        #[unsafe(naked)]
        extern "C" fn $name(next: &Next<'_>, callback: Callback) {
            std::arch::naked_asm!($code)
        }
    )*};
}

assembly_frames! {
    overwriting_frame_pointer: ".cfi_startproc; push rbp; .cfi_def_cfa_offset 16
        .cfi_offset rbp, -16; mov ebp, 1; call rsi; pop rbp; ret; .cfi_endproc"
    without_table: "push rax; call rsi; pop rax; ret"
    // The escape says that the frame ends at `rsp + 16`.
    with_expression: ".cfi_startproc; push rax; .cfi_escape 0x0f, 2, 0x77, 16
        call rsi; pop rax; ret; .cfi_endproc"
    from_other_register: ".cfi_startproc; push rbx; mov rbx, rsp; .cfi_def_cfa rbx, 16
        .cfi_offset rbx, -16; call rsi; pop rbx; ret; .cfi_endproc"
}

/// Return addresses with their stack pointers.
type Frames = Vec<(usize, usize)>;

#[derive(Debug)]
struct Walks {
    is_complete: bool,
    ours: Frames,
    systems: Frames,
}

impl Walks {
    /// Both walks of the frames that called this one.
    #[inline(never)]
    fn here() -> Self {
        let (mut ours, mut systems) = (Frames::new(), Frames::new());
        let local = black_box(&raw const ours).addr();
        let note = |frames: &mut Frames, address, stack_pointer| {
            if stack_pointer > local || !frames.is_empty() {
                frames.push((address, stack_pointer));
            }
            true
        };
        let is_complete = walk(|address, stack_pointer| note(&mut ours, address, stack_pointer));
        backtrace::trace(|frame| note(&mut systems, frame.ip().addr(), frame.sp().addr()));
        Self { is_complete, ours, systems }
    }

    fn inside(shape: impl FnOnce(Next<'_>)) -> Self {
        prepare();
        let walks = std::sync::OnceLock::new();
        shape(&|| _ = walks.set(Self::here()));
        walks.into_inner().unwrap()
    }

    fn assert_complete(&self) {
        assert!(self.is_complete && self.ours.len() > 2, "{self:x?}");
        assert_eq!(self.ours, self.systems);
    }

    fn assert_given_up(&self) {
        assert!(!self.is_complete && !self.ours.is_empty(), "{self:x?}");
        assert!(self.systems.starts_with(&self.ours), "{self:x?}");
    }
}

fn nest(chain: &[(&str, Shape)], innermost: Next<'_>) {
    match chain {
        [] => innermost(),
        [(_, shape), rest @ ..] => shape(&|| nest(rest, innermost)),
    }
}

fn walks_through(chain: &[(&str, Shape)]) -> Walks {
    Walks::inside(|next| on_thread(16 << 20, &|| nest(chain, next)))
}

fn ordinary_chain() -> impl Strategy<Value = Vec<(&'static str, Shape)>> {
    prop::collection::vec(select(ORDINARY), 0..16)
}

proptest! {
    #![proptest_config(Config {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    #[cfg_attr(not(target_env = "gnu"), ignore = "musl has no tables for a thread's first frames")]
    fn an_ordinary_stack_is_walked_to_its_end_as_the_system_walks_it(chain in ordinary_chain()) {
        walks_through(&chain).assert_complete();
    }

    #[test]
    #[cfg_attr(not(target_env = "gnu"), ignore = "musl has no tables for `qsort`")]
    fn a_walk_is_right_as_far_as_an_unusual_frame_and_gives_up_there(
        outer in ordinary_chain(),
        unusual in select(UNUSUAL),
        mut inner in ordinary_chain(),
    ) {
        inner.retain(|(name, _)| *name != "thread");
        walks_through(&[outer, vec![unusual], inner].concat()).assert_given_up();
    }
}

#[test]
fn a_frame_too_large_for_a_rule_is_left_to_the_system() {
    walks_through(&[("huge", with_local::<[u8; 9 << 20]>)]).assert_given_up();
}

#[test]
#[cfg(target_env = "gnu")]
fn a_walk_fits_on_a_small_stack() {
    Walks::inside(|next| on_thread(32 << 10, next)).assert_complete();
}

#[test]
#[cfg(not(target_feature = "crt-static"))]
fn a_library_that_can_be_unloaded_is_left_to_the_system() {
    let folder = tempfile::tempdir().unwrap();
    // The second is likely to be loaded where the first was, with another frame at the same address.
    for size in [200, 4000] {
        let [source, library] = ["c", "so"].map(|end| folder.path().join(format!("{size}.{end}")));
        let code = "void run(void *next, void (*call)(void *)) \
            { volatile char local[SIZE]; call(next); local[0] = 0; }";
        std::fs::write(&source, code).unwrap();
        let mut compiler = Command::new("cc");
        compiler.args(["-shared", "-fPIC", "-O1", &format!("-DSIZE={size}"), "-o"]);
        assert!(compiler.args([&library, &source]).status().unwrap().success());
        let path = CString::new(library.to_str().unwrap()).unwrap();
        // SAFETY: the library is the one above, `run` has this type, and it is not used once closed.
        unsafe {
            let handle = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
            assert!(!handle.is_null());
            let run: extern "C" fn(&Next<'_>, Callback) =
                std::mem::transmute(libc::dlsym(handle, c"run".as_ptr()));
            let walks = Walks::inside(|next| run(&next, call));
            walks.assert_given_up();
            // Nor does it count if it was loaded before the tables were found.
            let &(address, _) = walks.ours.last().unwrap();
            assert!(address.abs_diff(run as usize) < 100);
            assert_eq!(Tables::find().rule_at(address), Rule::UNSUPPORTED);
            assert_eq!(libc::dlclose(handle), 0);
        }
    }
}

#[test]
fn a_crowded_cache_gives_each_address_its_own_rule_and_keeps_the_latest() {
    static CACHE: RuleCache = RuleCache::new();
    let rule_of = |address: usize| Rule {
        kind: [Kind::FromStackPointer, Kind::FromFramePointer, Kind::Outermost][address % 3],
        offset: address % 1_048_573,
        saved_frame_pointer: address % 61,
    };
    // Two of these differ only in a bit that an entry has no room for.
    let starts = [0x40_0000, 0x5555_5555_0000, 0x7fff_0000_0000, 0x7fff_0000_0000 | 1 << 47];
    std::thread::scope(|scope| {
        for start in starts {
            scope.spawn(move || {
                for address in (0..60_000).map(|step| start + step % 5000 * 5) {
                    assert_eq!(CACHE.get(address, || rule_of(address)), rule_of(address));
                }
            });
        }
    });
    let latest = (0..100).map(|step| starts[1] + step * 2048);
    for _ in 0..2 {
        latest.clone().for_each(|address| _ = CACHE.get(address, || rule_of(address)));
    }
    for address in latest {
        assert_eq!(CACHE.get(address, || Rule::UNSUPPORTED), rule_of(address));
    }
}
