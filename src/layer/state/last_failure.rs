//! The failure that this thread reported a moment ago.
//!
//! Middleware whose span a global filter hides logs outside any request. It does so in the same
//! poll as the layers inside it, so this is how its report is known for a repetition.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use crate::protocol::limits::prefix;
use crate::router::state::RouterState;

/// Far more than one poll takes, even on a machine that is short of processor time.
const VALID_FOR: Duration = Duration::from_millis(500);

thread_local! {
    /// One for each router, by its address.
    static LAST: RefCell<Vec<(usize, LastFailure, Instant)>> = const { RefCell::new(Vec::new()) };
}

pub(crate) enum LastFailure {
    /// With the start of its message.
    Panic(String),
    /// Middleware has caught that panic, and answered 500.
    CaughtPanic,
    /// `ServerLayer` saw this HTTP status, and has dealt with it.
    Answered(u16),
}

fn edit<T>(router: &RouterState, work: impl FnOnce(&mut Option<LastFailure>) -> T) -> Option<T> {
    let key = std::ptr::from_ref(router).addr();
    let edited = LAST.try_with(|all| {
        let mut all = all.try_borrow_mut().ok()?;
        all.retain(|(_, last, at)| {
            matches!(last, LastFailure::Panic(_)) || at.elapsed() < VALID_FOR
        });
        let mut own = all.iter().position(|it| it.0 == key).map(|index| all.remove(index).1);
        let result = work(&mut own);
        all.extend(own.map(|own| (key, own, Instant::now())));
        Some(result)
    });
    edited.ok()?
}

pub(crate) fn note(router: &RouterState, failure: LastFailure) {
    edit(router, |last| *last = Some(failure));
}

pub(crate) fn note_panic(router: &RouterState, message: &str) {
    note(router, LastFailure::Panic(prefix(message, 200).to_owned()));
}

/// For when the thread turns to another request.
#[inline]
pub(crate) fn forget() {
    let _ = LAST.try_with(|all| all.try_borrow_mut().map(|mut all| all.clear()));
}

/// Whether the panic that middleware has just caught is the one that was reported. `message` is
/// `None` if the middleware could not read it.
pub(crate) fn is_same_panic(router: &RouterState, message: Option<&str>) -> bool {
    let replace = |last: &mut Option<LastFailure>| match last.replace(LastFailure::CaughtPanic) {
        Some(LastFailure::Panic(start)) => message.is_none_or(|it| it.starts_with(&start)),
        _ => false,
    };
    edit(router, replace).unwrap_or(false)
}

pub(crate) fn is_same_status(router: &RouterState, status: u16) -> bool {
    let compare = |last: &mut Option<LastFailure>| match last {
        Some(LastFailure::Answered(answered)) => *answered == status,
        Some(LastFailure::CaughtPanic) => last.take().is_some() && status == 500,
        _ => false,
    };
    edit(router, compare).unwrap_or(false)
}

/// Whether our middleware has just dealt with a response, for a report that names no status.
pub(crate) fn take_answer(router: &RouterState) -> bool {
    let is_answer = |last: &mut LastFailure| matches!(last, LastFailure::Answered(_));
    edit(router, |last| last.take_if(is_answer).is_some()).unwrap_or(false)
}
