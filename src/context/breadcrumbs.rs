//! The most recent breadcrumbs, end to end in one buffer.
//!
//! Adding one is a `memcpy`, and allocates nothing once the buffer has reached its size.

use std::cell::Cell;

use super::fields::{Entries, Fields, Key};
use super::role::{Role, Roles};
use crate::protocol::limits::prefix;
use crate::protocol::{Breadcrumb, Level, Timestamp};

/// The oldest breadcrumbs go when a buffer holds more bytes than this.
const MAX_BYTES: usize = 128 * 1024;
/// The whole length (4 bytes), the time (8), the level, and the lengths of kind and category.
const HEADER: usize = 15;
const FIRST_BYTES: usize = 512;

thread_local! {
    /// The buffer of the last request that ended here, for the next one.
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// A breadcrumb on its way into a buffer.
#[derive(Clone, Copy)]
pub(crate) struct PackedBreadcrumb<'a> {
    pub(crate) timestamp: Timestamp,
    pub(crate) level: Level,
    pub(crate) kind: &'a str,
    pub(crate) category: &'a str,
    pub(crate) fields: &'a [u8],
}

impl PackedBreadcrumb<'_> {
    pub(crate) fn to_breadcrumb(self) -> Breadcrumb {
        let mut crumb = Breadcrumb {
            timestamp: self.timestamp,
            kind: self.kind.to_owned(),
            category: self.category.to_owned(),
            level: self.level,
            message: String::new(),
            data: Default::default(),
        };
        for field in Entries(self.fields) {
            if field.role == Role::Message {
                crumb.message = field.to_text();
            } else if Roles::DATA.with(Role::Tag).with(Role::Flag).has(field.role) {
                crumb.data.insert(field.name().to_owned(), field.value());
            }
        }
        crumb
    }

    /// Shows `breadcrumb`, which must have been cut to size, to `use_crumb` in this form.
    pub(crate) fn with_packed(
        breadcrumb: &Breadcrumb,
        use_crumb: impl FnOnce(&PackedBreadcrumb<'_>),
    ) {
        let Breadcrumb { timestamp, kind, category, level, message, data } = breadcrumb;
        let mut fields = Fields::default();
        fields.push_text(&Key::new(Role::Message, ""), message);
        data.iter().for_each(|(name, value)| fields.push_value(&Key::new(Role::Data, name), value));
        use_crumb(&PackedBreadcrumb {
            timestamp: *timestamp,
            level: *level,
            kind,
            category,
            fields: fields.bytes(),
        });
    }
}

#[derive(Debug, Default)]
pub(crate) struct BreadcrumbBuffer {
    bytes: Vec<u8>,
    /// Where the oldest breadcrumb that still counts begins.
    start: usize,
    count: usize,
}

impl BreadcrumbBuffer {
    #[inline(always)]
    pub(crate) fn push(&mut self, crumb: &PackedBreadcrumb<'_>, max_count: usize) {
        let (kind, category) = (prefix(crumb.kind, 255), prefix(crumb.category, 255));
        let length = HEADER + kind.len() + category.len() + crumb.fields.len();
        // One that is full forgets its oldest, which nearly always makes room enough.
        if self.count == max_count {
            self.forget_oldest();
        }
        if self.count >= max_count
            || self.bytes.len() + length > self.bytes.capacity().min(self.start + MAX_BYTES)
        {
            self.make_room(length, max_count);
        }
        let mut header = [0; HEADER];
        header[..4].copy_from_slice(&(length as u32).to_le_bytes());
        header[4..12].copy_from_slice(&crumb.timestamp.0.to_le_bytes());
        header[12..].copy_from_slice(&[crumb.level as u8, kind.len() as u8, category.len() as u8]);
        self.bytes.extend_from_slice(&header);
        self.bytes.extend_from_slice(kind.as_bytes());
        self.bytes.extend_from_slice(category.as_bytes());
        self.bytes.extend_from_slice(crumb.fields);
        self.count += 1;
    }

    #[inline(always)]
    fn forget_oldest(&mut self) {
        self.start += entry_length(self.live());
        self.count = self.count.saturating_sub(1);
    }

    #[inline(never)]
    fn make_room(&mut self, length: usize, max_count: usize) {
        if self.bytes.capacity() == 0 {
            self.bytes = SPARE.try_with(Cell::take).unwrap_or_default();
        }
        while self.count > 0 && (self.count >= max_count || self.size() + length > MAX_BYTES) {
            self.forget_oldest();
        }
        // Moving the live part only when it is not much the larger keeps the cost per push constant.
        if self.start > self.bytes.len() / 3 {
            self.bytes.drain(..self.start);
            self.start = 0;
        }
        if self.bytes.capacity() - self.bytes.len() < length {
            let doubled = (2 * self.bytes.capacity()).clamp(FIRST_BYTES, 2 * MAX_BYTES);
            self.bytes.reserve_exact(doubled.saturating_sub(self.bytes.len()).max(length));
        }
    }

    /// Empties it, and leaves a small buffer to this thread's next request.
    #[inline]
    pub(super) fn recycle(&mut self) {
        let mut bytes = std::mem::take(self).bytes;
        if (1..=4 * FIRST_BYTES).contains(&bytes.capacity()) {
            bytes.clear();
            let _ = SPARE.try_with(|spare| spare.set(bytes));
        }
    }

    #[inline]
    fn live(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    pub(crate) fn size(&self) -> usize {
        self.live().len()
    }

    /// The last `max_count` breadcrumbs, oldest first.
    pub(crate) fn to_breadcrumbs(&self, max_count: usize) -> Vec<Breadcrumb> {
        let mut rest = self.live();
        let crumbs = std::iter::from_fn(|| unpack(rest.split_off(..entry_length(rest))?));
        crumbs
            .skip(self.count.saturating_sub(max_count))
            .map(|crumb| crumb.to_breadcrumb())
            .collect()
    }
}

impl Clone for BreadcrumbBuffer {
    fn clone(&self) -> Self {
        Self { bytes: self.live().to_vec(), start: 0, count: self.count }
    }
}

#[inline]
fn entry_length(entries: &[u8]) -> usize {
    entries.first_chunk().map_or(0, |length| u32::from_le_bytes(*length) as usize)
}

fn unpack(entry: &[u8]) -> Option<PackedBreadcrumb<'_>> {
    let (header, rest) = entry.split_first_chunk::<HEADER>()?;
    let (kind, rest) = rest.split_at_checked(header[13].into())?;
    let (category, fields) = rest.split_at_checked(header[14].into())?;
    Some(PackedBreadcrumb {
        timestamp: Timestamp(u64::from_le_bytes(header[4..12].try_into().ok()?)),
        level: *Level::ALL.get(usize::from(header[12]))?,
        kind: str::from_utf8(kind).ok()?,
        category: str::from_utf8(category).ok()?,
        fields,
    })
}
