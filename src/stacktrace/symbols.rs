//! Names addresses, through one bounded cache for the whole process.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use once_cell::race::OnceBox;

use super::images::{self, Binary};
use super::names;
use crate::protocol::Frame;
use crate::sys::descriptors::are_descriptors_short;
use crate::sys::fork::{Delay, PerProcess, epoch};
use crate::sys::{Guard, lock};

#[cfg(has_symbol_table)]
use super::symbol_table::SymbolTable;

const MAX_CACHED_ADDRESSES: usize = 16_384;

/// The frames at one address, outermost first: more than one where calls were inlined.
type Inlined = Arc<[Arc<Frame>]>;

#[derive(Default)]
struct Cache {
    frames: HashMap<usize, Inlined>,
    /// What was loaded when the entries were made.
    binaries: Arc<[Binary]>,
}

/// Locks the cache, rid of what no longer holds.
fn cache(binaries: &Arc<[Binary]>) -> Guard<'static, Cache> {
    static CACHE: OnceBox<PerProcess<Mutex<Cache>>> = OnceBox::new();
    let mut cache = lock(CACHE.get_or_init(Box::default).get());
    // Another library may now be where an unloaded one was.
    let is_stale = !Arc::ptr_eq(&cache.binaries, binaries)
        && cache.binaries.iter().any(|it| !binaries.contains(it));
    if is_stale || cache.frames.len() >= MAX_CACHED_ADDRESSES {
        cache.frames.clear();
    }
    cache.binaries = Arc::clone(binaries);
    cache
}

/// As [`frames`], if that needs no debug information to be read.
pub(super) fn cached_frames(return_addresses: &[usize]) -> Option<Vec<Arc<Frame>>> {
    let cache = cache(&images::loaded(return_addresses.iter().map(|&address| address as u64)));
    let mut frames = Vec::with_capacity(return_addresses.len() * 2);
    for address in return_addresses.iter().rev() {
        frames.extend_from_slice(cache.frames.get(address)?);
    }
    Some(frames)
}

/// The frames at `return_addresses`, which run innermost first. The result runs outermost first.
pub(super) fn frames(return_addresses: &[usize]) -> Vec<Arc<Frame>> {
    let binaries = images::loaded(return_addresses.iter().map(|&address| address as u64));
    let mut frames = Vec::with_capacity(return_addresses.len() * 2);
    for &address in return_addresses.iter().rev() {
        // Reading debug information is slow, and others may need only what is cached.
        let cached = cache(&binaries).frames.get(&address).cloned();
        frames.extend_from_slice(&cached.unwrap_or_else(|| {
            let is_short = are_descriptors_short();
            let found = look_up(address, &binaries, is_short);
            // A file that could not be opened now may have the name later.
            let is_complete = found.iter().all(|frame| frame.module.is_some());
            if is_complete || !is_short && !are_descriptors_short() {
                cache(&binaries).frames.insert(address, found.clone());
            }
            found
        }));
    }
    frames
}

fn look_up(address: usize, binaries: &Arc<[Binary]>, are_descriptors_short: bool) -> Inlined {
    let mut frames = Vec::new();
    // What the first look-up fails to open would stay unread for good.
    if let Some(_inside) =
        InBacktrace::take().filter(|_| !are_descriptors_short || READER.get().is_some())
    {
        let reader = Reader::get(binaries);
        let holder = |binaries| images::holder(binaries, address as u64);
        // Where the C library's debug file is installed, unpacking it takes 35 MB for good.
        let is_libc = holder(binaries).is_some_and(|binary| binary.name.contains("/libc.so"));
        if !is_libc && holder(&reader.binaries) == holder(binaries) {
            frames = read(address);
            #[cfg(has_symbol_table)]
            reader.qualify(frames.first_mut(), address);
            names::infer_modules(&mut frames, reader.own_sources.as_deref());
        }
    }
    if frames.is_empty() {
        frames.push(Frame::default());
    }
    // Sentry expands each address that it can symbolicate, so a frame that is complete has none.
    if let [only] = &mut frames[..]
        && (only.line.is_none() || only.function.is_none())
    {
        only.address = Some(address as u64);
    }
    frames.into_iter().map(Arc::new).collect()
}

fn read(address: usize) -> Vec<Frame> {
    let mut frames = Vec::new();
    backtrace::resolve(std::ptr::without_provenance_mut(address), |symbol| {
        let function = symbol.name().map(|name| format!("{name:#}"));
        let path = symbol.filename().map(|path| path.to_string_lossy().into_owned());
        if function.is_some() || path.is_some() {
            frames.push(names::frame(function, path, symbol.lineno()));
        }
    });
    frames.reverse();
    frames
}

static READER: OnceBox<Reader> = OnceBox::new();

/// What is fixed when debug information is first read.
struct Reader {
    /// `backtrace` lists the libraries once. It would give a later one the names of whichever was
    /// at its address before.
    binaries: Arc<[Binary]>,
    /// This crate's `src` folder, as the debug information spells it.
    own_sources: Option<String>,
    /// One for each of `binaries`, read if it is ever needed.
    #[cfg(has_symbol_table)]
    symbol_tables: Vec<OnceBox<SymbolTable>>,
}

impl Reader {
    fn get(binaries: &Arc<[Binary]>) -> &'static Self {
        READER.get_or_init(|| {
            // Makes `backtrace` list the libraries now.
            let fork = Delay::new();
            read(1);
            drop(fork);
            let here = read(read as fn(_) -> _ as usize + 1).into_iter().next();
            let own_sources = here.and_then(|frame| {
                let path = frame.path?.replace('\\', "/");
                path.strip_suffix("stacktrace/symbols.rs").map(str::to_owned)
            });
            Box::new(Self {
                binaries: Arc::clone(binaries),
                own_sources,
                #[cfg(has_symbol_table)]
                symbol_tables: binaries.iter().map(|_| OnceBox::new()).collect(),
            })
        })
    }

    /// Gives the Rust function that holds `address` its full name, if it has only a bare one.
    #[cfg(has_symbol_table)]
    fn qualify(&self, frame: Option<&mut Frame>, address: usize) -> Option<()> {
        let frame = frame.filter(|frame| frame.module.is_none())?;
        frame.path.as_ref().filter(|path| path.ends_with(".rs"))?;
        let call = (address as u64).checked_sub(1)?;
        let index = self.binaries.iter().position(|binary| binary.addresses.contains(&call))?;
        let table = self.symbol_tables[index]
            .get_or_try_init(|| {
                let Binary { name, bias, .. } = &self.binaries[index];
                // This is the running executable even after a deployment has replaced its file.
                let path = if index == 0 && cfg!(unix) { "/proc/self/exe" } else { name };
                match SymbolTable::read(path, *bias) {
                    None if are_descriptors_short() => Err(()),
                    table => Ok(Box::new(table.unwrap_or_default())),
                }
            })
            .ok()?;
        *frame = names::frame(Some(table.function_at(call)?), frame.path.take(), frame.line);
        Some(())
    }
}

/// The process's epoch in the high half, and how many of its threads have a [`InBacktrace`] in the low.
static IN_BACKTRACE: AtomicU64 = AtomicU64::new(0);

/// Marks a thread as inside `backtrace`, whose lock a child forked meanwhile can never take.
struct InBacktrace;

impl InBacktrace {
    /// `None` in such a child.
    fn take() -> Option<Self> {
        let process = u64::from(epoch()) << 32;
        let join = |packed: u64| {
            let count = packed & u64::from(u32::MAX);
            (count == 0 || packed - count == process).then_some(process + count + 1)
        };
        IN_BACKTRACE.fetch_update(Ordering::SeqCst, Ordering::SeqCst, join).ok().map(|_| Self)
    }
}

impl Drop for InBacktrace {
    fn drop(&mut self) {
        IN_BACKTRACE.fetch_sub(1, Ordering::SeqCst);
    }
}
