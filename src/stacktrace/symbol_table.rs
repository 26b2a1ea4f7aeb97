//! Reads full function names from the symbol table of an ELF file or a MinGW executable.
//!
//! With `debug = "line-tables-only"` the debug information has bare names, such as `post`.
//! `backtrace` prefers those, but routes and `in_app` need `billing::ledger::post`.
#![allow(unsafe_code)]

use std::ops::Range;

use object::{Object, ObjectSymbol, SymbolKind};

#[cfg(all(unix, target_pointer_width = "64"))]
type File<'a> = object::read::elf::ElfFile64<'a>;
#[cfg(all(unix, not(target_pointer_width = "64")))]
type File<'a> = object::read::elf::ElfFile32<'a>;
#[cfg(all(windows, target_pointer_width = "64"))]
type File<'a> = object::read::pe::PeFile64<'a>;
#[cfg(all(windows, not(target_pointer_width = "64")))]
type File<'a> = object::read::pe::PeFile32<'a>;

/// Functions in order of address, with their mangled names.
#[derive(Default)]
pub(super) struct SymbolTable(Vec<(Range<u64>, &'static [u8])>);

impl SymbolTable {
    /// Reads the file that was loaded `bias` bytes above its stated addresses. The names stay in
    /// memory.
    pub(super) fn read(path: &str, bias: u64) -> Option<Self> {
        #[cfg(unix)]
        let (bytes, keep) = (map(path)?, |name: &'static [u8]| name);
        #[cfg(windows)]
        let (bytes, keep) = (&std::fs::read(path).ok()?[..], |name: &[u8]| &*name.to_vec().leak());
        let file = File::parse(bytes).ok()?;
        let bias = bias.wrapping_sub(file.relative_address_base());
        let mut functions: Vec<_> = file
            .symbols()
            .filter(|symbol| symbol.kind() == SymbolKind::Text)
            .filter_map(|symbol| {
                let start = symbol.address().wrapping_add(bias);
                // Windows states no sizes, so there a function reaches to the next.
                let end =
                    if cfg!(windows) { u64::MAX } else { start.checked_add(symbol.size())? };
                Some((start..end, keep(symbol.name_bytes().ok()?)))
            })
            .collect();
        functions.sort_unstable_by_key(|(addresses, _)| (addresses.start, addresses.end));
        Some(Self(functions))
    }

    pub(super) fn function_at(&self, address: u64) -> Option<String> {
        let after = self.0.partition_point(|(addresses, _)| addresses.start <= address);
        let (addresses, name) = self.0[..after].last()?;
        addresses.contains(&address).then(|| format!("{:#}", backtrace::SymbolName::new(name)))
    }
}

#[cfg(unix)]
fn map(path: &str) -> Option<&'static [u8]> {
    use std::os::fd::AsRawFd;

    let file = std::fs::File::open(path).ok()?;
    let length = usize::try_from(file.metadata().ok()?.len()).ok()?;
    let (access, sharing) = (libc::PROT_READ, libc::MAP_PRIVATE);
    // SAFETY: the mapping is new and never removed. Nobody may change a program or library
    // in place, as whoever runs it has it mapped too; a deployment replaces the file.
    unsafe {
        let start = libc::mmap(std::ptr::null_mut(), length, access, sharing, file.as_raw_fd(), 0);
        (start != libc::MAP_FAILED).then(|| std::slice::from_raw_parts(start.cast(), length))
    }
}
