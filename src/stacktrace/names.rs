//! Works out which module a frame belongs to.

use super::paths::{module_in, package_name, split_source};
use crate::protocol::Frame;
use crate::protocol::limits::prefix;

/// Generic arguments can make a name run to many kilobytes.
const MAX_NAME_BYTES: usize = 512;

pub(super) const OWN_CRATE: &str = env!("CARGO_CRATE_NAME");

/// The frame of a demangled `function`.
pub(super) fn frame(function: Option<String>, path: Option<String>, line: Option<u32>) -> Frame {
    let cut = |mut name: String| {
        name.truncate(prefix(&name, MAX_NAME_BYTES).len());
        name.shrink_to_fit();
        name
    };
    Frame {
        module: function.as_deref().and_then(module_of).map(|module| cut(module.to_owned())),
        function: function.map(cut),
        path,
        line: line.filter(|&line| line != 0),
        address: None,
    }
}

pub(super) fn crate_of(module: &str) -> &str {
    module.split("::").next().unwrap_or(module)
}

pub(super) fn is_standard(module: &str) -> bool {
    matches!(crate_of(module), "std" | "core" | "alloc" | "__rustc")
}

fn module_of(function: &str) -> Option<&str> {
    let Some(qualified) = function.strip_prefix('<') else {
        return enclosing_module(function);
    };
    let (self_type, implemented) = split_qualified(qualified);
    let of_type = enclosing_module(named_type(self_type));
    let of_trait = implemented.and_then(enclosing_module);
    // Only the trait's crate can implement it for a standard type or a type parameter.
    match (of_type, of_trait) {
        (Some(of_type), Some(of_trait)) if is_standard(of_type) && !is_standard(of_trait) => {
            Some(of_trait)
        }
        _ => of_type.or(of_trait),
    }
}

/// Splits `Type as Trait>::method` into the type and what follows ` as `.
fn split_qualified(text: &str) -> (&str, Option<&str>) {
    let mut depth = 0_usize;
    for (index, byte) in text.bytes().enumerate() {
        match byte {
            b'<' => depth += 1,
            b'>' if text[..index].ends_with('-') => {}
            b'>' if depth == 0 => return (&text[..index], None),
            b'>' => depth -= 1,
            b' ' if depth == 0 && text[index..].starts_with(" as ") => {
                return (&text[..index], Some(&text[index + 4..]));
            }
            _ => {}
        }
    }
    (text, None)
}

/// Skips references, pointers and brackets to reach a type's path.
fn named_type(mut text: &str) -> &str {
    const WRAPPERS: [&str; 8] = ["&", "*", "mut ", "const ", "dyn ", "[", "(", "<"];
    while let Some(rest) = WRAPPERS.iter().find_map(|wrapper| text.strip_prefix(wrapper)) {
        text = rest;
    }
    text
}

/// The leading segments of `path` that name modules. Types are told by their capital.
fn enclosing_module(path: &str) -> Option<&str> {
    let is_in_path = |c: char| c.is_alphanumeric() || matches!(c, '_' | ':');
    let (plain, rest) = path.split_at(path.find(|c| !is_in_path(c)).unwrap_or(path.len()));
    let mut segments: Vec<&str> = plain.trim_end_matches(':').split("::").collect();
    if !rest.starts_with("<impl ") {
        segments.pop();
    }
    let is_module = |segment: &&&str| !segment.starts_with(char::is_uppercase);
    // A crate's name may have a capital.
    let crate_name = segments.first().filter(|name| !name.is_empty())?;
    let modules = segments[1..].iter().take_while(is_module);
    plain.get(..crate_name.len() + modules.map(|name| name.len() + 2).sum::<usize>())
}

/// Fills in modules from source paths. With `debug = "line-tables-only"`, an inlined function has
/// only its bare name.
pub(super) fn infer_modules(frames: &mut [Frame], own_sources: Option<&str>) {
    for index in 0..frames.len() {
        let Frame { module: None, path: Some(path), .. } = &frames[index] else { continue };
        let path = path.replace('\\', "/");
        let Some((package, file)) = split_source(&path) else { continue };
        let crate_name = if own_sources.and_then(|own| path.strip_prefix(own)) == Some(file) {
            Some(OWN_CRATE)
        } else {
            crate_of_package(package).or_else(|| {
                let is_in_package = |other: &&Frame| {
                    let path = other.path.as_deref().unwrap_or_default().replace('\\', "/");
                    split_source(&path).is_some_and(|(other, _)| other == package)
                };
                frames.iter().filter(is_in_package).find_map(|f| f.module.as_deref().map(crate_of))
            })
        };
        frames[index].module = crate_name.map(|crate_name| module_in(crate_name, file));
    }
}

/// Knows the folders that give a crate's name: the standard library's and a registry's.
fn crate_of_package(package: &str) -> Option<&str> {
    let (parent, folder) = package.rsplit_once('/')?;
    let is_library = parent.ends_with("library") && is_standard(folder);
    Some(package_name(package)).filter(|name| is_library || *name != folder)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn modules_are_read_from_both_manglings() {
        for function in [
            "shop::pay::post",
            "shop::pay::post::{{closure}}::{{closure}}",
            "shop::pay::post::<alloc::string::String>::{closure#0}",
            "shop::pay::Card<T>::post",
            "shop::pay::Card::post::{{closure}}",
            "shop::pay::<impl core::fmt::Display for other::Card>::fmt",
            "<shop::pay::Card>::post",
            "<shop::pay::Card<fn() -> u8> as core::fmt::Debug>::fmt",
            "<shop::pay::Card<<a::B as c::D>::E> as other::Pay>::post::{{closure}}",
            "<&mut [shop::pay::Card] as core::fmt::Debug>::fmt",
            "<T as shop::pay::Pay>::post",
            "<alloc::vec::Vec<u8> as shop::pay::Pay<other::Card>>::post",
            "<dyn shop::pay::Pay>::post",
            "<<shop::pay::Card>::post::Local as core::ops::drop::Drop>::drop",
        ] {
            assert_eq!(module_of(function), Some("shop::pay"), "{function}");
        }
        for function in
            ["main", "", "<", "::", "<é", "{closure#0}<a::B>", "unwrap<a::B>", "<u8>::f"]
        {
            assert_eq!(module_of(function), None, "{function}");
        }
    }

    #[test]
    fn modules_are_read_from_paths_that_name_their_crate() {
        for (path, expected) in [
            ("/rustc/59807/library/core/src/ops/function.rs", Some("core::ops::function")),
            ("/c/registry/src/index/tracing-core-0.1.36/src/lib.rs", Some("tracing_core")),
            ("/c/registry/src/index/h2-0.4.0-rc.1/src/proto/mod.rs", Some("h2::proto")),
            ("/ours/src/layer/mod.rs", Some("tracing_sentry_router::layer")),
            ("/app/shop/src/pay/card.rs", Some("shop::pay::card")),
            ("/app/log/src/lib.rs", None),
        ] {
            let mut frames = [("shop::main", "/app/shop/src/main.rs"), ("inlined", path)]
                .map(|(function, path)| frame(Some(function.into()), Some(path.into()), None));
            infer_modules(&mut frames, Some("/ours/src/"));
            assert_eq!(frames[1].module.as_deref(), expected, "{path}");
        }
    }
}
