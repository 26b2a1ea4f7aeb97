//! Reads full function names from an ELF file's symbol table.
//!
//! With `debug = "line-tables-only"` the debug information has bare names, such as `post`.
//! `backtrace` prefers those, but routes and `in_app` need `billing::ledger::post`.
#![allow(unsafe_code)]

use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;

use object::read::elf::ElfFile;
use object::{Object, ObjectSymbol, SymbolKind};

#[cfg(target_pointer_width = "64")]
type Header = object::elf::FileHeader64<object::Endianness>;
#[cfg(not(target_pointer_width = "64"))]
type Header = object::elf::FileHeader32<object::Endianness>;

/// Functions in order of address, with their mangled names.
#[derive(Default)]
pub(super) struct SymbolTable(Vec<(Range<u64>, &'static [u8])>);

impl SymbolTable {
    /// Reads the file that was loaded `bias` bytes above its stated addresses. It stays mapped.
    pub(super) fn read(path: &str, bias: u64) -> Option<Self> {
        let file = ElfFile::<Header>::parse(map(path)?).ok()?;
        let mut functions: Vec<_> = file
            .symbols()
            .filter(|symbol| symbol.kind() == SymbolKind::Text)
            .filter_map(|symbol| {
                let start = symbol.address().wrapping_add(bias);
                Some((start..start.checked_add(symbol.size())?, symbol.name_bytes().ok()?))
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

fn map(path: &str) -> Option<&'static [u8]> {
    let file = File::open(path).ok()?;
    let length = usize::try_from(file.metadata().ok()?.len()).ok()?;
    let (access, sharing) = (libc::PROT_READ, libc::MAP_PRIVATE);
    // SAFETY: the mapping is new and never removed. Nobody may change a program or library
    // in place, as whoever runs it has it mapped too; a deployment replaces the file.
    unsafe {
        let start = libc::mmap(std::ptr::null_mut(), length, access, sharing, file.as_raw_fd(), 0);
        (start != libc::MAP_FAILED).then(|| std::slice::from_raw_parts(start.cast(), length))
    }
}
