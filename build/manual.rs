//! Makes each page of the manual a module of the crate's documentation.
//!
//! The pages link to each other's files, so that they can be read in a checkout. Here those links
//! are turned into rustdoc's.

use std::fs;
use std::path::Path;

/// It is for contributors.
const LEFT_OUT: &str = "architecture";

/// Writes `manual.rs` into `out`. A source tree without `docs` gets an empty one.
pub fn write(out: &Path) -> std::io::Result<()> {
    let mut pages: Vec<_> = fs::read_dir("docs").into_iter().flatten().flatten().collect();
    if !pages.is_empty() {
        println!("cargo::rerun-if-changed=docs");
    }
    pages.sort_by_key(fs::DirEntry::file_name);
    let mut modules = String::new();
    for page in pages {
        let file = page.file_name().to_string_lossy().into_owned();
        let is_module = |name: &&str| name.bytes().all(|byte| byte.is_ascii_lowercase());
        if let Some(name) = file.strip_suffix(".md").filter(is_module).filter(|&it| it != LEFT_OUT)
        {
            let text = with_rustdoc_links(&fs::read_to_string(page.path())?);
            modules += &format!("#[doc = {text:?}]\npub mod {name} {{}}\n");
        }
    }
    fs::write(out.join("manual.rs"), modules)
}

fn with_rustdoc_links(page: &str) -> String {
    let mut pieces = page.split("](");
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let name = piece.split_once(".md").filter(|(name, _)| !name.contains([')', '/']));
        text += &match name {
            Some((name, rest)) => format!("](crate::manual::{name}{rest}"),
            None => format!("]({piece}"),
        };
    }
    text
}
