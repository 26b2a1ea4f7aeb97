//! Lists the loaded binaries, so that Sentry can find their debug files.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use findshlibs::{SharedLibrary, SharedLibraryId, TargetSharedLibrary};
use once_cell::race::OnceBox;

use super::loader;
use crate::protocol::{Frame, Image};
use crate::sys::fork::PerProcess;
use crate::sys::lock;

/// One loaded binary.
#[derive(PartialEq, Eq)]
pub(super) struct Binary {
    pub(super) addresses: Range<u64>,
    pub(super) name: String,
    /// How far it was moved from the addresses that its file states.
    pub(super) bias: u64,
    /// `None` without a build id, as Sentry could not match it to a debug file.
    image: Option<Arc<Image>>,
}

/// The debug images that the unnamed `frames` point into, each once.
pub(crate) fn images(frames: &[Arc<Frame>]) -> Vec<Arc<Image>> {
    let addresses = || frames.iter().filter_map(|frame| frame.address_to_symbolicate());
    if addresses().next().is_none() {
        return Vec::new();
    }
    loaded(addresses())
        .iter()
        .filter(|binary| addresses().any(|address| binary.addresses.contains(&address)))
        .filter_map(|binary| binary.image.clone())
        .collect()
}

/// The debug images of all that is loaded.
#[cfg(has_crash_handler)]
pub(crate) fn all_images() -> Vec<Arc<Image>> {
    loaded(std::iter::empty()).iter().filter_map(|binary| binary.image.clone()).collect()
}

/// What is loaded now. Where the loader does not announce changes, the list is read again when one
/// of `addresses` is in no known binary.
pub(super) fn loaded(mut addresses: impl Iterator<Item = u64>) -> Arc<[Binary]> {
    type Listed = Option<(Option<u64>, Arc<[Binary]>)>;
    static LISTED: OnceBox<PerProcess<Mutex<Listed>>> = OnceBox::new();
    let listed = LISTED.get_or_init(Box::default).get();

    let generation = loader::generation();
    let last = lock(listed).clone();
    if let Some((listed_in, binaries)) = last
        && listed_in == generation
        && (generation.is_some() || addresses.all(|address| holder(&binaries, address).is_some()))
    {
        return binaries;
    }
    let mut binaries = Vec::new();
    loader::each_library(|library| binaries.extend(describe(library)));
    let binaries: Arc<[Binary]> = binaries.into();
    *lock(listed) = Some((generation, Arc::clone(&binaries)));
    binaries
}

pub(super) fn holder(binaries: &[Binary], address: u64) -> Option<&Binary> {
    binaries.iter().find(|binary| binary.addresses.contains(&address))
}

fn describe(library: &TargetSharedLibrary<'_>) -> Option<Binary> {
    let first_segment = library.actual_load_addr().0 as u64;
    let end = first_segment.checked_add(library.len() as u64)?;
    // A PE file's addresses count from its header, which lies before its first section.
    let (address, vm_address) = if cfg!(windows) {
        (library.virtual_memory_bias().0 as u64, 0)
    } else {
        (first_segment, library.stated_load_addr().0 as u64)
    };
    // This link is what musl calls a static executable, and it would name no file to Sentry.
    let file = (library.name() == "/proc/self/exe").then(std::env::current_exe);
    let file = file.and_then(Result::ok).unwrap_or_else(|| library.name().into());
    let name = file.to_string_lossy().into_owned();
    let image = library.debug_id().and_then(|id| debug_id(&id)).map(|debug_id| Image {
        code_file: if name.is_empty() { "<unknown>".to_owned() } else { name.clone() },
        code_id: library.id().map(|id| id.to_string().replace('-', "").to_lowercase()),
        debug_id,
        debug_file: library.debug_name().map(|name| name.to_string_lossy().into_owned()),
        address,
        size: end.saturating_sub(address),
        vm_address,
    });
    let bias = address.wrapping_sub(vm_address);
    Some(Binary { addresses: address..end, name, bias, image: image.map(Arc::new) })
}

fn debug_id(id: &SharedLibraryId) -> Option<String> {
    let mut bytes = [0; 16];
    bytes.iter_mut().zip(id.as_bytes()).for_each(|(to, from)| *to = *from);
    let (is_little_endian, age) = match id {
        SharedLibraryId::Uuid(_) => (false, String::new()),
        SharedLibraryId::GnuBuildId(_) => (cfg!(target_endian = "little"), String::new()),
        SharedLibraryId::PdbSignature(_, age) => (true, format!("-{age:x}")),
        SharedLibraryId::PeSignature(..) => return None,
    };
    if is_little_endian {
        [0..4, 4..6, 6..8].into_iter().for_each(|field| bytes[field].reverse());
    }
    Some(format!("{}{age}", SharedLibraryId::Uuid(bytes)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn debug_ids_are_spelled_as_sentry_looks_them_up() {
        let bytes: [u8; 16] = std::array::from_fn(|index| index as u8 * 0x11);
        for (id, expected) in [
            (SharedLibraryId::Uuid(bytes), "00112233-4455-6677-8899-aabbccddeeff"),
            (SharedLibraryId::PdbSignature(bytes, 26), "33221100-5544-7766-8899-aabbccddeeff-1a"),
            (
                SharedLibraryId::GnuBuildId([&bytes[..], &[1, 2, 3, 4]].concat()),
                "33221100-5544-7766-8899-aabbccddeeff",
            ),
            (
                SharedLibraryId::GnuBuildId(bytes[..8].into()),
                "33221100-5544-7766-0000-000000000000",
            ),
        ] {
            assert_eq!(debug_id(&id).as_deref(), Some(expected));
        }
    }
}
