//! The name of a file in the spool, in version 1 of the format that `docs/delivery.md` describes.

use crate::protocol::outcome::{Category, Quantities};
use crate::protocol::time::Timestamp;
use crate::sys::random;

const EXTENSION: &str = ".v1.gz";

/// The name says when the file was written and what it holds, so that neither eviction
/// nor counting the loss of a damaged file needs the contents.
#[derive(Clone, Debug)]
pub(super) struct SpoolFileName {
    pub(super) text: String,
    pub(super) written: Timestamp,
    pub(super) quantities: Quantities,
}

impl SpoolFileName {
    pub(super) fn new(writer: &str, quantities: Quantities) -> Self {
        let written = Timestamp::now();
        let mut text = format!("{}-{writer}{:08x}", written.0, random::u64() as u32);
        text.extend(quantities.iter().map(|(category, count)| format!("-{category}.{count}")));
        Self { text: text + EXTENSION, written, quantities }
    }

    pub(super) fn is_by(&self, writer: &str) -> bool {
        self.text.split('-').nth(1).is_some_and(|id| id.starts_with(writer))
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        let mut fields = text.strip_suffix(EXTENSION)?.split('-');
        let written = Timestamp(fields.next()?.parse().ok()?);
        let _id = fields.next()?;
        let quantities = parse_counts(fields)?;
        Some(Self { text: text.to_owned(), written, quantities })
    }
}

/// Reads fields such as `span.4`. Unknown categories are skipped: a later release may have more.
pub(super) fn parse_counts<'a>(fields: impl Iterator<Item = &'a str>) -> Option<Quantities> {
    let mut quantities = Vec::new();
    for field in fields {
        let (category, count) = field.split_once('.')?;
        let count: u32 = count.parse().ok()?;
        quantities.extend(Category::from_name(category).map(|category| (category, count.into())));
    }
    Some(quantities)
}
