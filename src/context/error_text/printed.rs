//! Splits a report that is printed for people: a message, its causes, and where it arose.

/// Sections that follow the causes, in the reports of anyhow, eyre, color-eyre and snafu.
const SECTIONS: [&str; 4] =
    ["Location:", "Stack backtrace:", "Backtrace omitted", "NOTE: Some redundant"];

pub(super) struct Printed {
    /// Outermost first.
    pub(super) messages: Vec<String>,
    /// The backtrace or else the location, as `std::backtrace` would print it.
    pub(super) origin: Option<String>,
}

pub(super) fn read(text: &str) -> Printed {
    // color-eyre numbers the whole chain, the outermost error included, and ends it with a gap.
    let is_numbered = text.starts_with("\n   0: ");
    let is_section = |rest: &str| {
        let is_indented = rest.starts_with("   ") || rest.starts_with('\n');
        SECTIONS.iter().any(|name| rest.starts_with(name)) || is_numbered && !is_indented
    };
    let gaps = || text.match_indices("\n\n").map(|(at, _)| at);
    let end = gaps().find(|&at| is_section(&text[at + 2..])).unwrap_or(text.len());
    let (chain, sections) = text.split_at(end);
    let messages = match chain.find("\n\nCaused by") {
        _ if is_numbered => list_items(chain),
        Some(at) => [vec![chain[..at].to_owned()], list_items(&chain[at..])].concat(),
        None => vec![chain.to_owned()],
    };
    Printed { messages, origin: backtrace(sections).or_else(|| location(sections)) }
}

/// Reads `0: first` and `1: second`, or one item under each heading. Other lines continue an item.
fn list_items(list: &str) -> Vec<String> {
    let (mut items, mut follows_heading, mut is_snafu) = (Vec::<String>::new(), false, false);
    for line in list.lines().filter(|line| !line.trim().is_empty()) {
        if line.starts_with("Caused by") && line.ends_with(':') {
            (follows_heading, is_snafu) = (true, line != "Caused by:");
            continue;
        }
        // snafu counts from one, and marks the messages that it has shortened.
        let line = if is_snafu { line.trim().trim_end_matches(" *") } else { line.trim() };
        let number = format!("{}: ", items.len() + usize::from(is_snafu));
        match (line.strip_prefix(&number), items.last_mut()) {
            (None, Some(item)) if !follows_heading => item.extend(["\n", line]),
            (numbered, _) => items.push(numbered.unwrap_or(line).to_owned()),
        }
        follows_heading = false;
    }
    items
}

fn backtrace(sections: &str) -> Option<String> {
    if let Some((_, frames)) = sections.split_once("\n\nStack backtrace:\n") {
        return Some(frames.to_owned());
    }
    // color-eyre leaves the hash on each function's name.
    let without_hash = |line: &'_ str| {
        let hashed = line.rsplit_once("::h").filter(|(_, hash)| hash.len() == 16);
        hashed.map_or(line, |(name, _)| name).to_owned() + "\n"
    };
    Some(sections.split_once(" BACKTRACE ")?.1.lines().map(without_hash).collect())
}

fn location(sections: &str) -> Option<String> {
    let place = sections.split_once("\n\nLocation:\n")?.1.lines().next()?.trim();
    place.contains(':').then(|| one_frame(place))
}

/// A backtrace of one frame, at `path:line`.
pub(super) fn one_frame(place: &str) -> String {
    format!("0: <unknown>\nat {place}")
}
