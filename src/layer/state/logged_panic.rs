//! Knows an error by which another panic hook logs the panic, so that the panic is one event.
//!
//! Such an error speaks of the panic, and its stack runs through the standard library's call of the
//! hook. That of a destructor which logs during the unwinding does not.

use std::cell::RefCell;
use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use crate::client::errors::{CapturedError, Recall};
use crate::protocol::limits::prefix;
use crate::stacktrace::{self, Stack};

/// A hook that logs more errors than this before it calls ours keeps the first ones.
const MAX_ERRORS: usize = 8;
const MAX_TEXT: usize = 4096;

pub(crate) static IS_HOOK_INSTALLED: AtomicBool = AtomicBool::new(false);

thread_local! {
    static THREAD: RefCell<History> = const { RefCell::new(History { panic: None, errors: Vec::new() }) };
}

struct History {
    panic: Option<Panic>,
    /// What was logged while panicking, since our hook last ran.
    errors: Vec<LoggedError>,
}

struct Panic {
    message: String,
    /// Such as `src/main.rs:7`.
    place: String,
    /// The return address of the hook's call.
    hook_call: Option<usize>,
}

/// An error that was logged while its thread was panicking.
pub(crate) struct LoggedError {
    text: String,
    stack: Stack,
    pub(crate) recall: Arc<Recall>,
}

impl Panic {
    fn is_logged_by(&self, error: &LoggedError) -> bool {
        let mentions = |part: &str| !part.is_empty() && error.text.contains(part);
        self.hook_call.is_some_and(|call| error.stack.addresses().contains(&call))
            && (mentions("panic") || mentions(&self.message) || mentions(&self.place))
    }
}

fn with_history<T>(work: impl FnOnce(&mut History) -> T) -> Option<T> {
    THREAD.try_with(|it| it.try_borrow_mut().ok().map(|mut it| work(&mut it))).ok()?
}

impl LoggedError {
    /// `None` unless this thread is panicking and our hook hears of that.
    #[inline]
    pub(crate) fn of(error: &CapturedError) -> Option<Self> {
        (std::thread::panicking() && IS_HOOK_INSTALLED.load(SeqCst)).then(|| Self::read(error))
    }

    #[cold]
    fn read(error: &CapturedError) -> Self {
        let fields = error.fields.iter().flat_map(|it| [it.name().to_owned(), it.to_text()]);
        let exceptions = error.report.exceptions.iter().map(|it| it.message.clone());
        let mut text: String = fields.chain(exceptions).map(|it| it + "\n").collect();
        // `log-panics` logs under this target, and a module's name says nothing of its errors.
        text.extend((error.location.target == "panic").then_some("panic"));
        let text = prefix(&text, MAX_TEXT).to_lowercase();
        Self { text, stack: stacktrace::capture(0), recall: Arc::new(Recall::new()) }
    }

    /// Whether it repeats a panic that our hook has reported, or is about to.
    pub(crate) fn repeats_panic(&self) -> bool {
        with_history(|it| it.panic.as_ref().is_some_and(|it| it.is_logged_by(self))) == Some(true)
    }

    /// Notes that it was queued, in case our hook runs next.
    pub(crate) fn remember(self) {
        with_history(|History { errors, .. }| {
            errors.drain(..(errors.len() + 1).saturating_sub(MAX_ERRORS));
            errors.push(self);
        });
    }
}

/// Takes back the errors that have logged this panic already. Returns whether it is too late for one.
pub(crate) fn note_panic(message: &str, location: Option<&Location<'_>>, stack: &Stack) -> bool {
    let place = location.map(|it| format!("{}:{}", it.file(), it.line())).unwrap_or_default();
    let panic = Panic {
        message: prefix(message, 200).lines().next().unwrap_or_default().to_lowercase(),
        place: place.to_lowercase(),
        hook_call: stack.addresses().first().copied(),
    };
    // An error from the hooks of an earlier panic has other callers above that call.
    let is_of_this_panic = |error: &&LoggedError| {
        let callers = error.stack.addresses().iter().skip_while(|&&it| Some(it) != panic.hook_call);
        panic.is_logged_by(error) && callers.zip(stack.addresses()).all(|(a, b)| a == b)
    };
    let errors = with_history(|history| std::mem::take(&mut history.errors)).unwrap_or_default();
    let too_late =
        errors.iter().filter(is_of_this_panic).filter(|it| !it.recall.take_back()).count();
    with_history(|history| history.panic = Some(panic));
    too_late > 0
}
