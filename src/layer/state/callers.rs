//! Tells which module a source file holds, so that a direct call or a panic can act for its crate.
//!
//! `#[track_caller]` gives a file but no module. `tracing`'s callsites give both, so they are noted
//! as they are registered. For a file that has none, the names of its folders have to do.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tracing::Metadata;

use crate::stacktrace;
use crate::sys::fork::Inherited;
use crate::sys::id_map::ByNumber;

/// By file and line.
type Callsites = BTreeMap<(&'static str, u32), &'static Metadata<'static>>;

static CALLSITES: Inherited<Callsites> = Inherited::new(BTreeMap::new());
/// How many there are, which tells a thread whether what it remembers still holds.
static COUNT: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static LOCATED: RefCell<ByNumber<(usize, CallerModule)>> = RefCell::default();
}

#[derive(Clone)]
pub(crate) struct CallerModule {
    /// Such as `billing::ledger`. It begins with `::` if the crate is not known.
    pub(crate) path: Arc<str>,
    /// The callsite before the call in the same file, which may lie in a module within that file.
    pub(crate) previous: Option<&'static Metadata<'static>>,
}

pub(crate) fn note_callsite(metadata: &'static Metadata<'static>) {
    if let Some(place) = metadata.file().zip(metadata.line()) {
        let mut callsites = CALLSITES.lock();
        callsites.insert(place, metadata);
        COUNT.store(callsites.len(), Relaxed);
    }
}

pub(crate) fn of_call(location: &'static Location<'static>) -> CallerModule {
    let (key, count) = (std::ptr::from_ref(location).addr() as u64, COUNT.load(Relaxed));
    let remembered = LOCATED.try_with(|located| {
        let mut located = located.try_borrow_mut().ok()?;
        if located.get(&key).is_none_or(|(as_of, _)| *as_of != count) {
            located.insert(key, (count, locate(location.file(), location.line())));
        }
        Some(located.get(&key)?.1.clone())
    });
    remembered.ok().flatten().unwrap_or_else(|| locate(location.file(), location.line()))
}

pub(crate) fn locate(file: &str, line: u32) -> CallerModule {
    let guard = CALLSITES.lock();
    let callsites: &BTreeMap<(&str, u32), _> = &guard;
    let previous = callsites.range((file, 0)..=(file, line)).next_back().map(|(_, it)| *it);
    let by_folders = stacktrace::module_of_file(file);

    let own_name = by_folders.rsplit("::").next().unwrap_or_default();
    let up_to_own_name = |module: &'static str| {
        let depth = module.split("::").position(|segment| segment == own_name)?;
        Some(module.split("::").take(depth + 1).collect::<Vec<_>>().join("::"))
    };
    let mut in_file = callsites.range((file, 0)..=(file, u32::MAX));
    let by_file = in_file.find_map(|(_, callsite)| up_to_own_name(callsite.module_path()?));

    // A package's folder need not have its crate's name.
    let by_package = || {
        let sources = &file[..file.rfind("src/").or_else(|| file.rfind("src\\"))? + 4];
        let ((other, _), callsite) = callsites.range((sources, 0)..).next()?;
        let krate = callsite.module_path().filter(|_| other.starts_with(sources))?;
        let inside = by_folders.find("::").map_or("", |start| &by_folders[start..]);
        Some([krate.split("::").next()?, inside].concat())
    };
    let path = by_file.or_else(by_package).unwrap_or_else(|| by_folders.clone());
    CallerModule { path: path.into(), previous }
}
