//! Stack frames and the binary images that they point into.

use super::json::{ToJson, write_object};

/// One frame of a stack trace or profile.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Frame {
    /// The demangled name without its hash, such as `billing::ledger::post`.
    pub(crate) function: Option<String>,
    /// The path of the module that defines the function, such as `billing::ledger`.
    pub(crate) module: Option<String>,
    /// The source file's path, as the compiler recorded it.
    pub(crate) path: Option<String>,
    pub(crate) line: Option<u32>,
    pub(crate) address: Option<u64>,
}

impl Frame {
    /// The crate that defines the function.
    pub(crate) fn crate_name(&self) -> Option<&str> {
        self.module.as_deref()?.split("::").next().filter(|name| !name.is_empty())
    }

    /// Its address, if Sentry is to name it from a debug file. A name without a module does not
    /// settle that, as a stripped binary may give the nearest of the few symbols that it has left.
    pub(crate) fn address_to_symbolicate(&self) -> Option<u64> {
        self.address.filter(|_| self.module.is_none())
    }
}

/// A loaded executable or shared library, as Sentry needs it to find its debug files.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Image {
    pub(crate) code_file: String,
    pub(crate) code_id: Option<String>,
    pub(crate) debug_id: String,
    pub(crate) debug_file: Option<String>,
    pub(crate) address: u64,
    pub(crate) size: u64,
    pub(crate) vm_address: u64,
}

impl ToJson for Image {
    fn write_json(&self, out: &mut Vec<u8>) {
        write_object(out, |image| {
            // The one type that both events and profiles accept on every platform.
            image.field("type", "symbolic");
            image.field("code_file", &self.code_file);
            image.optional("code_id", self.code_id.as_ref());
            image.field("debug_id", &self.debug_id);
            image.optional("debug_file", self.debug_file.as_ref());
            image.field("image_addr", Address(self.address));
            image.field("image_size", self.size);
            image.field("image_vmaddr", Address(self.vm_address));
        });
    }
}

/// A memory address, written as `"0x…"`.
pub(crate) struct Address(pub(crate) u64);

impl ToJson for Address {
    fn write_json(&self, out: &mut Vec<u8>) {
        use std::io::Write;
        let _ = write!(out, "\"{:#x}\"", self.0);
    }
}
