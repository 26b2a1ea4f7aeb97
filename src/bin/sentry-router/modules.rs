//! Looks in a crate's source text for the modules that a table entry names.
//!
//! Macros and build scripts can make modules too, so what is missing here is only a suspicion.

use std::fs;
use std::path::Path;

use tracing_sentry_router::__cli::nearest;

/// The text of the `.rs` files in and below the folder of a crate's root file.
pub(crate) struct SourceText(String);

impl SourceText {
    pub(crate) fn read(root_file: &Path) -> Self {
        let mut text = String::new();
        let mut folders = Vec::from_iter(root_file.parent().map(Path::to_owned));
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
                let path = entry.path();
                // Links are not followed into folders, as they may form a circle.
                if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    folders.extend((!path.join("CACHEDIR.TAG").exists()).then_some(path));
                } else if path.extension().is_some_and(|extension| extension == "rs") {
                    text.extend([&fs::read_to_string(path).unwrap_or_default(), "\n"]);
                }
            }
        }
        Self(text)
    }

    /// Finds the first module of the entry that no `mod` declares, and the nearest that one does.
    /// An entry that the source spells out in quotes is a plain target, and needs no module.
    pub(crate) fn missing_module<'a>(
        &'a self,
        entry: &'a str,
    ) -> Option<(&'a str, Option<&'a str>)> {
        if self.0.contains(&format!("\"{}", entry.trim_end_matches('*'))) {
            return None;
        }
        let declared: Vec<&str> = (self.0.split("mod ").skip(1))
            .filter_map(|rest| {
                let rest = rest.trim_start().trim_start_matches("r#");
                rest.split(|c: char| !c.is_alphanumeric() && c != '_').next()
            })
            .collect();
        let is_declared = |module: &str| match module.strip_suffix('*') {
            Some(prefix) => declared.iter().any(|name| name.starts_with(prefix)),
            None => declared.contains(&module.trim_start_matches("r#")),
        };
        let missing = entry.split("::").skip(1).find(|module| !is_declared(module))?;
        Some((missing, nearest(missing, declared)))
    }
}
