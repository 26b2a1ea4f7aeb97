//! Finds a repository's CODEOWNERS file, and tells who owns a path.
//!
//! Patterns are those of `.gitignore`, and the last one that matches wins. GitLab's sections are
//! read as one list, in which a pattern with no owner takes its section's.

use std::fs;
use std::path::{Path, PathBuf};

use regex::Regex;

/// GitHub looks in the first three, in this order. The others are GitLab's and Bitbucket's.
const FOLDERS: [&str; 5] = [".github", "", "docs", ".gitlab", ".bitbucket"];

pub(crate) struct CodeOwners {
    pub(crate) path: PathBuf,
    /// Patterns are relative to this folder.
    root: PathBuf,
    rules: Vec<(Regex, Vec<String>)>,
}

impl CodeOwners {
    /// Looks in the repository's root, which may lie above the workspace, and then further down.
    pub(crate) fn find(workspace: &Path) -> Result<Option<Self>, String> {
        let mut roots: Vec<&Path> = workspace.ancestors().collect();
        if let Some(repository) = roots.iter().position(|folder| folder.join(".git").exists()) {
            roots.truncate(repository + 1);
            roots.reverse();
        }
        let mut candidates = (roots.into_iter())
            .flat_map(|root| FOLDERS.map(|folder| (root, root.join(folder).join("CODEOWNERS"))));
        let Some((root, path)) = candidates.find(|(_, path)| path.is_file()) else {
            return Ok(None);
        };
        let bytes = fs::read(&path)
            .map_err(|error| format!("{} cannot be read: {error}", path.display()))?;
        if bytes.contains(&0) {
            return Err(format!("{} is not UTF-8; save it as UTF-8", path.display()));
        }
        let rules = rules(String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}'));
        Ok(Some(Self { path, root: root.to_owned(), rules }))
    }

    /// Gives the first team that owns the file, or else its first owner.
    pub(crate) fn owner_of(&self, file: &Path) -> Option<&str> {
        let parts = file.strip_prefix(&self.root).ok()?.iter().map(|part| part.to_string_lossy());
        let path = parts.collect::<Vec<_>>().join("/");
        let (_, owners) = self.rules.iter().rfind(|(pattern, _)| pattern.is_match(&path))?;
        owners.iter().find(|owner| owner.contains('/')).or(owners.first()).map(String::as_str)
    }
}

fn rules(text: &str) -> Vec<(Regex, Vec<String>)> {
    let (mut rules, mut section_owners) = (Vec::new(), Vec::new());
    for line in text.split(['\n', '\r']).map(str::trim) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        if let Some(rest) = after_section_heading(line) {
            section_owners = owners(rest);
            continue;
        }
        let is_end = |&(at, c): &(usize, char)| c.is_whitespace() && !line[..at].ends_with('\\');
        let end = line.char_indices().find(is_end).map_or(line.len(), |(at, _)| at);
        let (pattern, owners) = match (line[..end].strip_prefix('!'), owners(&line[end..])) {
            (Some(excluded), _) => (excluded, Vec::new()),
            (None, owners) if owners.is_empty() => (&line[..end], section_owners.clone()),
            (None, owners) => (&line[..end], owners),
        };
        // The hosts skip a line that they cannot read, too.
        rules.extend(Regex::new(&expression(pattern)).ok().map(|pattern| (pattern, owners)));
    }
    rules
}

/// Gives what follows a heading such as `[Payments]`, `^[Payments]` or `[Payments][2]`.
fn after_section_heading(line: &str) -> Option<&str> {
    let (_, mut rest) = line.trim_start_matches('^').strip_prefix('[')?.split_once(']')?;
    if rest.starts_with('[') {
        (_, rest) = rest.split_once(']')?;
    }
    rest.chars().next().is_none_or(char::is_whitespace).then_some(rest)
}

fn owners(text: &str) -> Vec<String> {
    let words = text.split_whitespace().take_while(|word| !word.starts_with('#'));
    words.filter(|word| word.contains('@')).map(str::to_owned).collect()
}

/// Translates a pattern into a regular expression for a file's path from the root.
fn expression(pattern: &str) -> String {
    let name = pattern.trim_end_matches('/');
    if name.is_empty() {
        return "^".to_owned();
    }
    let mut expression = String::from(if name.contains('/') { "^" } else { "(^|/)" });
    let mut rest = name.trim_start_matches("./").trim_start_matches('/');
    while let Some(c) = rest.chars().next() {
        let (part, length) = match c {
            '*' if rest.starts_with("**/") => ("(.*/)?".to_owned(), 3),
            '*' if rest == "**" => (".*".to_owned(), 2),
            '*' => ("[^/]*".to_owned(), 1),
            '?' => ("[^/]".to_owned(), 1),
            '[' if rest.contains(']') => {
                let class = rest.split_inclusive(']').next().unwrap_or_default();
                (class.replacen("[!", "[^", 1), class.len())
            }
            '\\' => {
                let escaped: String = rest.chars().skip(1).take(1).collect();
                (regex::escape(&escaped), 1 + escaped.len())
            }
            _ => (regex::escape(&c.to_string()), c.len_utf8()),
        };
        expression += &part;
        rest = &rest[length..];
    }
    // A pattern that names a folder owns all below it, but `docs/*` owns only the files in `docs`.
    let ending = match pattern {
        _ if pattern.ends_with('/') => "/",
        _ if pattern.ends_with("/*") => "$",
        _ => "(/|$)",
    };
    expression + ending
}
