//! Finds the route that owns a target.
//!
//! The longest entry wins. Entries lie in a trie, so a look-up reads the target once and allocates
//! nothing, however many routes there are.

use super::text::{QUOTES, fold_hyphen, is_blank, quoted, unquote};

/// The targets of all routes.
#[derive(Debug)]
pub(crate) struct Table {
    /// The first node is the root, whose `family` is the entry `*`.
    nodes: Vec<Node>,
    entries: Vec<Entry>,
}

#[derive(Debug, Default)]
struct Node {
    /// Each pair is a next byte and its node. They are sorted by byte.
    children: Vec<(u8, usize)>,
    /// This entry ends here, and needs a `::` or the target's end to follow.
    module: Option<usize>,
    /// This entry ends here with a `*`.
    family: Option<usize>,
}

#[derive(Debug)]
struct Entry {
    text: String,
    route: usize,
}

/// The entry that a look-up found.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TableMatch<'a> {
    pub(crate) route: usize,
    pub(crate) entry: &'a str,
}

impl Node {
    fn child_position(&self, byte: u8) -> Result<usize, usize> {
        self.children.binary_search_by_key(&byte, |&(byte, _)| byte)
    }
}

impl Table {
    pub(super) fn new() -> Self {
        Self { nodes: vec![Node::default()], entries: Vec::new() }
    }

    /// Adds a target that [`normalise`] gave. The error is the route that already has it.
    pub(super) fn insert(&mut self, target: &str, route: usize) -> Result<(), usize> {
        let family = target.strip_suffix('*');
        let mut at = 0;
        for byte in family.unwrap_or(target).bytes() {
            at = match self.nodes[at].child_position(byte) {
                Ok(position) => self.nodes[at].children[position].1,
                Err(position) => {
                    let child = self.nodes.len();
                    self.nodes.push(Node::default());
                    self.nodes[at].children.insert(position, (byte, child));
                    child
                }
            };
        }
        let node = &mut self.nodes[at];
        let slot = if family.is_some() { &mut node.family } else { &mut node.module };
        if let Some(earlier) = *slot {
            return Err(self.entries[earlier].route);
        }
        *slot = Some(self.entries.len());
        self.entries.push(Entry { text: target.to_owned(), route });
        Ok(())
    }

    /// Finds the longest entry that matches the target, else the module path, else the entry `*`.
    pub(crate) fn lookup(&self, target: &str, module_path: Option<&str>) -> Option<TableMatch<'_>> {
        let entry =
            self.longest(target).or_else(|| self.longest(module_path?)).or(self.nodes[0].family)?;
        let Entry { text, route } = &self.entries[entry];
        Some(TableMatch { route: *route, entry: text })
    }

    fn longest(&self, path: &str) -> Option<usize> {
        let (mut node, mut rest, mut longest) = (&self.nodes[0], path.as_bytes(), None);
        while let [byte, after @ ..] = rest
            && let Ok(position) = node.child_position(fold_hyphen(*byte))
        {
            (node, rest) = (&self.nodes[node.children[position].1], after);
            let is_boundary = rest.is_empty() || rest.starts_with(b"::");
            longest = node.module.filter(|_| is_boundary).or(node.family).or(longest);
        }
        longest
    }
}

/// Checks a table entry and gives its one spelling.
pub(super) fn normalise(target: &str) -> Result<String, String> {
    let typed = unquote(target);
    // Someone who writes `billing::*` means the crate's root too.
    let target = typed.strip_suffix("::*").unwrap_or(typed).trim_end_matches("::");
    let is_stray =
        |c: char| is_blank(c) || c.is_control() || QUOTES.contains(&c) || ",;=|@[]{}$".contains(c);
    if target.is_empty() || target.contains(is_stray) || target.contains("://") {
        return Err(format!(
            "{} is not a target; write a crate or module, such as `billing` or `billing::ledger`",
            quoted(typed)
        ));
    }
    if target.strip_suffix('*').unwrap_or(target).contains('*') {
        return Err(format!(
            "the target {} has a `*` before its end; only a last `*` is allowed, as in `acme_*`",
            quoted(typed)
        ));
    }
    Ok(target.replace('-', "_"))
}

/// Reads `entry` as the route table does: up to a `::`, or up to a last `*`.
pub(crate) fn covers(entry: &str, path: &str) -> bool {
    let (start, is_family) = entry.strip_suffix('*').map_or((entry, false), |start| (start, true));
    let start = start.trim_end_matches("::");
    let is_same = |(own, other): (u8, u8)| fold_hyphen(own) == other;
    let rest = path.get(start.len()..).filter(|_| start.bytes().zip(path.bytes()).all(is_same));
    rest.is_some_and(|rest| is_family || rest.is_empty() || rest.starts_with("::"))
}
