//! Reads the lines around a frame from source files that are on this machine.

use std::fs::OpenOptions;
use std::io::Read;

use crate::protocol::limits::prefix;

const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_LINE_BYTES: usize = 200;
const MAX_LINES_EACH_SIDE: usize = 50;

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
    let text = read(path)?;
    let mut rest = text.lines().skip(first).map(|line| prefix(line, MAX_LINE_BYTES).to_owned());
    Some(SourceContext {
        before: rest.by_ref().take(index - first).collect(),
        line: rest.next()?,
        after: rest.take(lines).collect(),
    })
}

fn read(path: &str) -> Option<String> {
    std::fs::metadata(path).ok().filter(|file| file.is_file() && file.len() <= MAX_FILE_BYTES)?;
    let mut options = OpenOptions::new();
    // Should it have become a pipe since that check, opening it must not wait for a writer.
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::custom_flags(&mut options, libc::O_NONBLOCK);
    let mut text = String::new();
    options.read(true).open(path).ok()?.take(MAX_FILE_BYTES).read_to_string(&mut text).ok()?;
    Some(text)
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
