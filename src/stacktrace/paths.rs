//! Reads crates and modules off the paths of source files, as Cargo lays them out.

/// Whether a source file is the standard library's, or one that Cargo downloaded.
pub(crate) fn is_downloaded(path: &str) -> bool {
    let path = path.replace('\\', "/");
    let folders = ["/rustc/", "/rustlib/", "/registry/src/", "/git/checkouts/", "/vendor/"];
    folders.iter().any(|folder| path.contains(folder))
}

/// `billing::ledger` for `…/billing-1.2.0/src/ledger.rs`; without a crate's folder, `::ledger`.
pub(crate) fn module_of_file(path: &str) -> String {
    let path = ["/", &path.replace('\\', "/")].concat();
    // Each file or folder directly below `tests` is a crate of its own.
    let in_own_crate =
        ["/tests/", "/examples/", "/benches/"].into_iter().find_map(|it| path.rsplit_once(it));
    match (split_source(&path), in_own_crate) {
        (Some((package, file)), _) => module_in(package_name(package), file),
        (None, Some((_, file))) => module_in("", file).trim_start_matches(':').to_owned(),
        (None, None) => module_in("", &path),
    }
}

/// Splits a Rust file's path at its package's `src` folder.
pub(super) fn split_source(path: &str) -> Option<(&str, &str)> {
    path.rsplit_once("/src/").filter(|_| path.ends_with(".rs"))
}

/// The module of a file below a crate's `src` folder.
pub(super) fn module_in(crate_name: &str, file: &str) -> String {
    let is_named = |part: &&str| !matches!(*part, "mod" | "lib" | "main" | "");
    let modules = file.trim_end_matches(".rs").split('/').filter(is_named);
    modules.fold(crate_name.to_owned(), |path, module| path + "::" + module).replace('-', "_")
}

/// The name in the path of a package's folder, less the version or hash that Cargo adds.
pub(super) fn package_name(package: &str) -> &str {
    let (parent, folder) = package.rsplit_once('/').unwrap_or(("", package));
    let repository = parent.rsplit_once("/git/checkouts/").filter(|(_, it)| !it.contains('/'));
    let versioned = folder.split_once('.').and_then(|(start, _)| start.rsplit_once('-'));
    let versioned = versioned.filter(|(_, major)| major.parse::<u64>().is_ok());
    repository
        .and_then(|(_, it)| it.rsplit_once('-'))
        .or(versioned)
        .map_or(folder, |(name, _)| name)
}
