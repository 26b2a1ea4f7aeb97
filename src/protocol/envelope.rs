//! The unit of delivery: a header line, then items that each have a header line and a payload.

use super::ids::EventId;
use super::json::{Object, write_object};
use super::outcome::{Category, Quantities};

/// An envelope, less what the sender adds: `sent_at` and `sdk`.
#[derive(Clone, Debug, Default)]
pub(crate) struct Envelope {
    pub(crate) event_id: Option<EventId>,
    /// The `trace` header, as a JSON object.
    pub(crate) trace: Option<Vec<u8>>,
    /// The first item is the main one: if it is dropped, the others go with it.
    pub(crate) items: Vec<Item>,
}

#[derive(Clone, Debug)]
pub(crate) struct Item {
    /// The header line and the payload, each ending in a new line.
    pub(crate) bytes: Vec<u8>,
    /// What is lost if the item is. A limit on the first category blocks it.
    pub(crate) quantities: Quantities,
}

impl Item {
    /// An item that counts as one of its category.
    pub(crate) fn single(kind: &'static str, category: Category, payload: &[u8]) -> Self {
        Self::new(kind, vec![(category, 1)], payload, |_| {})
    }

    pub(crate) fn new(
        kind: &'static str,
        quantities: Quantities,
        payload: &[u8],
        extra_headers: impl FnOnce(&mut Object<'_>),
    ) -> Self {
        let mut bytes = Vec::with_capacity(payload.len() + 64);
        write_object(&mut bytes, |header| {
            header.field("type", kind);
            header.field("length", payload.len());
            extra_headers(header);
        });
        bytes.push(b'\n');
        bytes.extend_from_slice(payload);
        bytes.push(b'\n');
        Self { bytes, quantities }
    }
}

impl From<Item> for Envelope {
    fn from(item: Item) -> Self {
        Self { items: vec![item], ..Self::default() }
    }
}
