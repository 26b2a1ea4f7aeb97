//! Reads the lines around a frame from source files that are on this machine.

use std::collections::VecDeque;
use std::fs::OpenOptions;
use std::io::Read;
use std::sync::{Arc, Mutex};

use once_cell::race::OnceBox;

use super::names::prefix;
use crate::sys::fork::PerProcess;
use crate::sys::lock;

const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_LINE_BYTES: usize = 200;
const MAX_LINES_EACH_SIDE: usize = 50;
const MAX_CACHED_FILES: usize = 256;
const MAX_CACHED_BYTES: usize = 4 << 20;

/// A line of source code and its neighbours.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SourceContext {
    pub(crate) before: Vec<String>,
    pub(crate) line: String,
    pub(crate) after: Vec<String>,
}

/// Line number `line` of the Rust file at `path`, with up to `lines` lines on each side.
pub(crate) fn source_context(path: &str, line: u32, lines: usize) -> Option<SourceContext> {
    // A path parsed from an error's text may have been written by anyone.
    if !path.ends_with(".rs") {
        return None;
    }
    let index = (line as usize).checked_sub(1)?;
    let lines = lines.min(MAX_LINES_EACH_SIDE);
    let first = index.saturating_sub(lines);
    let text = cached(path)?;
    let mut rest = text.lines().skip(first).map(|line| prefix(line, MAX_LINE_BYTES).to_owned());
    Some(SourceContext {
        before: rest.by_ref().take(index - first).collect(),
        line: rest.next()?,
        after: rest.take(lines).collect(),
    })
}

/// Paths and their text, newest first. Files that cannot be read are remembered too.
type Files = VecDeque<(String, Option<Arc<str>>)>;

fn cached(path: &str) -> Option<Arc<str>> {
    static FILES: OnceBox<PerProcess<Mutex<Files>>> = OnceBox::new();
    let files = FILES.get_or_init(Box::default).get();
    if let Some((_, text)) = lock(files).iter().find(|(known, _)| known == path) {
        return text.clone();
    }
    let text = read(path);
    let mut files = lock(files);
    files.truncate(MAX_CACHED_FILES - 1);
    files.push_front((path.to_owned(), text.clone()));
    let mut bytes = 0;
    files.retain(|(_, text)| {
        bytes += text.as_deref().map_or(0, str::len);
        bytes <= MAX_CACHED_BYTES
    });
    text
}

fn read(path: &str) -> Option<Arc<str>> {
    std::fs::metadata(path).ok().filter(|file| file.is_file() && file.len() <= MAX_FILE_BYTES)?;
    let mut options = OpenOptions::new();
    // Should it have become a pipe since that check, opening it must not wait for a writer.
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::custom_flags(&mut options, libc::O_NONBLOCK);
    let mut text = String::new();
    options.read(true).open(path).ok()?.take(MAX_FILE_BYTES).read_to_string(&mut text).ok()?;
    Some(text.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn context_is_cut_to_the_file_and_to_the_line_limit() {
        let folder = tempfile::tempdir().unwrap();
        let write = |name: &str, text: &str| {
            let path = folder.path().join(name);
            std::fs::write(&path, text).unwrap();
            path.to_str().unwrap().to_owned()
        };
        let path = write("a.rs", &format!("one\ntwo\r\n{}\n", "€".repeat(500)));
        let context = source_context(&path, 2, 5).unwrap();
        assert_eq!((context.before, context.line), (vec!["one".to_owned()], "two".to_owned()));
        assert_eq!(context.after, ["€".repeat(MAX_LINE_BYTES / 3)]);

        assert_eq!(source_context(&path, 0, 5), None);
        assert_eq!(source_context(&path, 4, 5), None);
        assert_eq!(source_context(&write("secret.env", "key"), 1, 5), None);
        assert_eq!(source_context(&write("big.rs", &"x\n".repeat(1 << 20)), 1, 5), None);
    }
}
