//! The handler for SIGSEGV, SIGBUS, SIGILL, SIGFPE and SIGABRT.
//!
//! The first thread to crash notes its stack, writes that to a file, wakes the watcher and waits for
//! it under a deadline. Then it passes the signal on. A process reports one crash.
#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::ffi::{CString, c_int, c_void};
use std::fs::File;
use std::io::Write;
use std::mem::{ManuallyDrop, zeroed};
use std::os::fd::FromRawFd;
use std::ptr::null_mut;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicPtr, AtomicU8};
use std::time::{Duration, Instant};

use super::action::{Action, Handler, die_by};
use super::{abort, trace, watcher};
use crate::sys::clock::unix_micros_in_handler;

const SIGNALS: [c_int; 5] =
    [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGABRT];
const MAX_FRAMES: usize = 250;
const STACK_BYTES: usize = 512 * 1024;
/// A fault this near the stack pointer is the stack running into its guard.
const OVERFLOW_DISTANCE: usize = 4096;
pub(crate) const RECORD_EXTENSION: &str = ".v1.crash";

/// What the handler needs, made beforehand.
#[derive(Clone, PartialEq)]
pub(crate) struct Plan {
    pub(crate) timeout: Duration,
    /// The folder for the record, and its first line.
    pub(crate) record: Option<(CString, Vec<u8>)>,
}

/// The spans that a thread has entered, innermost first, each as its layer's number and its id.
/// The rest is zeros.
pub(crate) type EnteredSpans = [(u32, u64); 32];

/// What the handler found.
pub(crate) struct Crash {
    pub(crate) signal: c_int,
    pub(crate) is_overflow: bool,
    pub(crate) micros: u64,
    pub(crate) thread_id: u32,
    pub(crate) spans: EnteredSpans,
    thread_name: [u8; 16],
    record_name: [u8; 64],
    addresses: [usize; MAX_FRAMES],
    depth: usize,
}

/// The arguments of the handler.
type Delivery = (c_int, *mut libc::siginfo_t, *mut c_void);

struct Shared(UnsafeCell<(Crash, Delivery)>);
// SAFETY: only the thread in `CRASHED` writes it, and others read it only after `STAGE` says so.
unsafe impl Sync for Shared {}

struct Installed {
    earlier: [Action; SIGNALS.len()],
    stack_top: AtomicPtr<u8>,
}

// SAFETY: numbers, flags and pointers are all valid when zeroed.
static SHARED: Shared = Shared(UnsafeCell::new(unsafe { zeroed() }));
static INSTALLED: OnceLock<Installed> = OnceLock::new();
static ENTERED_SPANS: OnceLock<fn() -> EnteredSpans> = OnceLock::new();
static PLAN: AtomicPtr<Plan> = AtomicPtr::new(null_mut());
/// The id of the thread that crashed first.
static CRASHED: AtomicI32 = AtomicI32::new(0);
static STAGE: AtomicU8 = AtomicU8::new(WALKING);
static HANDLER: Handler = handle;

const WALKING: u8 = 0;
const REPORTING: u8 = 1;
const DONE: u8 = 2;

impl Crash {
    /// Innermost first. The first is one past the crashing instruction, so all read as return addresses.
    pub(crate) fn addresses(&self) -> &[usize] {
        &self.addresses[..self.depth]
    }

    pub(crate) fn thread_name(&self) -> Option<&str> {
        if self.thread_id == std::process::id() { Some("main") } else { text(&self.thread_name) }
    }

    pub(crate) fn record_name(&self) -> Option<&str> {
        text(&self.record_name)
    }

    fn push(&mut self, address: usize) -> bool {
        self.addresses[self.depth] = address;
        self.depth += 1;
        // The next step of the walk may fault, and what has been found must be in memory by then.
        std::sync::atomic::compiler_fence(SeqCst);
        self.depth < MAX_FRAMES
    }
}

fn text(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes.split(|&byte| byte == 0).next()?).ok().filter(|text| !text.is_empty())
}

/// `read` is called inside the handler.
pub(crate) fn read_spans_with(read: fn() -> EnteredSpans) {
    ENTERED_SPANS.get_or_init(|| read);
}

/// Installs the handler, once.
pub(crate) fn install() {
    let stack = || Vec::<u128>::with_capacity(STACK_BYTES / 16).leak().as_mut_ptr().cast::<u8>();
    let mut is_first = false;
    INSTALLED.get_or_init(|| {
        is_first = true;
        // The unwinder sets itself up on its first use.
        trace::callers(0, |_| false);
        let stack_top = AtomicPtr::new(stack().wrapping_add(STACK_BYTES));
        Installed { earlier: SIGNALS.map(Action::of), stack_top }
    });
    for signal in SIGNALS.into_iter().filter(|&it| is_first && !Action::of(it).is_ignored()) {
        // A damaged stack can make the walk fault, which has to reach the handler too.
        Action::calling(HANDLER, libc::SA_ONSTACK | libc::SA_NODEFER).set(signal);
    }
}

/// With `None`, signals are only passed on. A plan is never freed, as a handler may be reading it.
pub(crate) fn set_plan(new: Option<Plan>) {
    if plan() != new.as_ref() {
        PLAN.store(new.map_or(null_mut(), |new| Box::into_raw(Box::new(new))), SeqCst);
    }
}

pub(crate) fn plan() -> Option<&'static Plan> {
    // SAFETY: the pointer is null, or came from a box that is never freed.
    unsafe { PLAN.load(SeqCst).as_ref() }
}

/// For the watcher: if a thread has crashed, calls `report` and then lets the process die.
pub(crate) fn finish(report: impl FnOnce(&Crash)) {
    if STAGE.load(SeqCst) == REPORTING {
        // SAFETY: nothing writes to it from this stage on.
        crate::sys::thread::shielded(|| report(unsafe { &(*SHARED.0.get()).0 }));
        STAGE.store(DONE, SeqCst);
    }
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    let Some(installed) = INSTALLED.get() else { return };
    // SAFETY: `gettid` takes no argument and cannot fail.
    let thread = unsafe { libc::syscall(libc::SYS_gettid) } as i32;
    if let Some(plan) = plan() {
        match CRASHED.compare_exchange(0, thread, SeqCst, SeqCst) {
            // SAFETY: only one thread ever gets here, so it has the data and the stack to itself.
            Ok(_) => unsafe {
                (*SHARED.0.get()).1 = (signal, info, context);
                trace::call_on_stack(null_mut(), on_own_stack, installed.stack_top.load(SeqCst));
            },
            Err(first) if first != thread => wait(plan),
            Err(_) if STAGE.load(SeqCst) == WALKING => after_failed_walk(),
            Err(_) => {}
        }
    }
    pass_on((signal, info, context));
}

extern "C" fn on_own_stack(_: *mut c_void) {
    // SAFETY: this is the thread that crashed first. The handler's pointers are valid while it runs,
    // or null if a later handler passed the signal on without them.
    unsafe {
        // A further signal would start again at the top of the alternate stack, over the first.
        let (mut off, mut alternate): (libc::stack_t, libc::stack_t) = (zeroed(), zeroed());
        off.ss_flags = libc::SS_DISABLE;
        libc::sigaltstack(&off, &mut alternate);
        let (crash, (signal, info, context)) = &mut *SHARED.0.get();
        (crash.signal, crash.micros) = (*signal, unix_micros_in_handler());
        crash.thread_id = CRASHED.load(SeqCst) as u32;
        crash.spans = ENTERED_SPANS.get().map(|read| read()).unwrap_or_default();
        libc::prctl(libc::PR_GET_NAME, crash.thread_name.as_mut_ptr());
        // A panic that aborts has its own event.
        if *signal == libc::SIGABRT && abort::ends_reported_panic() {
            abort::flush_panic();
            STAGE.store(DONE, SeqCst);
        } else {
            if let Some((info, context)) =
                info.as_ref().zip(context.cast::<libc::ucontext_t>().as_mut())
            {
                let is_fault = *signal == libc::SIGSEGV && info.si_code > 0;
                walk(crash, is_fault.then(|| info.si_addr().addr()), &mut context.uc_mcontext);
            }
            report();
        }
        libc::sigaltstack(&alternate, null_mut());
    }
}

/// `fault` is the address that could not be reached.
fn walk(crash: &mut Crash, fault: Option<usize>, context: &mut libc::mcontext_t) {
    let (original, (mut instruction, stack)) = (*context, trace::registers(context));
    crash.is_overflow = fault.is_some_and(|fault| fault.abs_diff(stack) <= OVERFLOW_DISTANCE);
    if fault == Some(instruction) {
        trace::undo_call(context);
        instruction = trace::registers(context).0;
        crash.push(instruction);
    } else {
        crash.push(instruction.wrapping_add(1));
    }
    trace::callers(instruction, |address| crash.push(address));
    *context = original;
}

/// Reports the frames that were found, and dies by the first signal. There is no way back to it.
fn after_failed_walk() -> ! {
    report();
    // SAFETY: nothing writes to it any more, and the first handler's frame is still there.
    let first = unsafe { (*SHARED.0.get()).1 };
    pass_on(first);
    die_by(first.0)
}

fn report() {
    let Some(plan) = plan() else { return STAGE.store(DONE, SeqCst) };
    if let Some((folder, header)) = &plan.record {
        // SAFETY: this is the thread that crashed first, and the watcher does not read yet.
        let _ = write_record(unsafe { &mut (*SHARED.0.get()).0 }, folder, header);
    }
    STAGE.store(REPORTING, SeqCst);
    if watcher::wake() {
        wait(plan);
    }
    STAGE.store(DONE, SeqCst);
}

fn wait(plan: &Plan) {
    let began = Instant::now();
    while STAGE.load(SeqCst) != DONE && began.elapsed() < plan.timeout {
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Writes the file that `docs/delivery.md` describes. Formatting numbers allocates nothing.
fn write_record(crash: &mut Crash, folder: &CString, header: &[u8]) -> std::io::Result<()> {
    let Crash { signal, is_overflow, micros, thread_id, .. } = *crash;
    write!(&mut crash.record_name[..63], "{micros}-{thread_id}{RECORD_EXTENSION}")?;
    // SAFETY: both names end in a zero, and the file is ours alone. It stays open and locked until
    // the process is gone, so that no other process sends it meanwhile.
    let mut file = unsafe {
        let folder = libc::open(folder.as_ptr(), libc::O_DIRECTORY | libc::O_CLOEXEC);
        let flags = libc::O_WRONLY | libc::O_CREAT | libc::O_EXCL | libc::O_CLOEXEC;
        let file = libc::openat(folder, crash.record_name.as_ptr().cast(), flags, 0o600);
        libc::close(folder);
        if file < 0 {
            return Err(std::io::Error::last_os_error());
        }
        libc::flock(file, libc::LOCK_EX);
        ManuallyDrop::new(File::from_raw_fd(file))
    };
    let mut buffer = [0; 128 + 21 * MAX_FRAMES];
    let mut line = std::io::Cursor::new(&mut buffer[..]);
    write!(line, r#"{{"signal":{signal},"overflow":{is_overflow},"time":{micros},"#)?;
    write!(line, r#""thread":{thread_id},"stack":["#)?;
    for (index, address) in crash.addresses().iter().enumerate() {
        write!(line, "{}{address}", if index == 0 { "" } else { "," })?;
    }
    line.write_all(b"]}\n")?;
    let length = line.position() as usize;
    file.write_all(header)?;
    file.write_all(&buffer[..length])
}

fn pass_on((signal, info, context): Delivery) {
    let Some(installed) = INSTALLED.get() else { return };
    let earlier = || SIGNALS.into_iter().zip(&installed.earlier);
    // Rust's handler aborts after a stack overflow, and its stack has no room for a second signal.
    abort::uninstall();
    for (signal, action) in earlier().filter(|&(it, _)| Action::of(it).calls(HANDLER)) {
        action.set(signal);
    }
    if let Some((_, action)) = earlier().find(|&(it, _)| it == signal) {
        action.pass_on(signal, info, context);
    }
}
