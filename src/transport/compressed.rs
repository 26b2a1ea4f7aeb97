//! An envelope, compressed once and ready to send any number of times.
//!
//! Each item is deflated on its own and ends on a byte boundary. Sending only joins the pieces
//! into one gzip stream, so it can stamp a fresh `sent_at` and leave out a rate-limited attachment
//! without compressing again.

use std::sync::Mutex;

use super::gzip::{self, Compressor, Deflated};
use super::spool_name::SpoolFileName;
use crate::protocol::envelope::Envelope;
use crate::protocol::json::write_object;
use crate::protocol::outcome::{Quantities, is_attachment};
use crate::protocol::time::Timestamp;
use crate::protocol::{SDK_NAME, SDK_VERSION};

pub(super) struct CompressedEnvelope {
    /// There is at least one. The first holds the envelope's header, less its opening `{`, and
    /// then the main item.
    pub(super) items: Vec<CompressedItem>,
    pub(super) spool_status: Mutex<SpoolStatus>,
}

pub(super) struct CompressedItem {
    pub(super) deflated: Deflated,
    pub(super) quantities: Quantities,
}

/// Whether an envelope has a file in the spool.
#[derive(Default)]
pub(super) enum SpoolStatus {
    #[default]
    Unsaved,
    Saved(SpoolFileName),
    /// It was sent, dropped or left to the spool, so it must not be written again.
    Finished,
}

impl CompressedEnvelope {
    pub(super) fn new(items: Vec<CompressedItem>) -> Option<Self> {
        (!items.is_empty()).then(|| Self { items, spool_status: Mutex::default() })
    }

    pub(super) fn quantities(&self) -> Quantities {
        total(&self.items)
    }

    /// Takes its attachments out, and says what they were.
    pub(super) fn remove_attachments(&mut self) -> Quantities {
        let files = self.items.extract_if(1.., |item| is_attachment(&item.quantities));
        files.flat_map(|item| item.quantities).collect()
    }

    /// The bytes of memory that it holds.
    pub(super) fn size(&self) -> usize {
        self.items.iter().map(|item| size_of::<CompressedItem>() + item.deflated.size()).sum()
    }
}

/// The sum of the items' quantities, with each category listed once.
pub(super) fn total<'a>(items: impl IntoIterator<Item = &'a CompressedItem>) -> Quantities {
    let mut total = Quantities::new();
    for &(category, quantity) in items.into_iter().flat_map(|item| &item.quantities) {
        match total.iter_mut().find(|(seen, _)| *seen == category) {
            Some((_, sum)) => *sum = sum.saturating_add(quantity),
            None => total.push((category, quantity)),
        }
    }
    total
}

/// Builds a request's body, with the present time as `sent_at`.
pub(super) fn body(items: &[&CompressedItem]) -> Vec<u8> {
    gzip(format!("{{\"sent_at\":\"{}\",", Timestamp::now().rfc3339()).as_bytes(), items)
}

/// Makes one gzip member that holds `opening` and then the items.
pub(super) fn gzip(opening: &[u8], items: &[&CompressedItem]) -> Vec<u8> {
    gzip::join(opening, items.iter().map(|item| &item.deflated))
}

/// Setting up a compressor costs more than compressing an event, so each thread keeps one of these
/// and sets it up on first use.
#[derive(Default)]
pub(super) struct EnvelopeCompressor(Option<Compressor>);

impl EnvelopeCompressor {
    /// Returns `None` if the envelope has no item.
    pub(super) fn compress(&mut self, envelope: Envelope) -> Option<CompressedEnvelope> {
        let mut header = Vec::with_capacity(512);
        write_object(&mut header, |header| {
            header.optional("event_id", envelope.event_id);
            header.object("sdk", |sdk| {
                sdk.field("name", SDK_NAME);
                sdk.field("version", SDK_VERSION);
            });
            if let Some(trace) = &envelope.trace {
                header.key("trace").extend_from_slice(trace);
            }
        });
        header.push(b'\n');
        let mut before = &header[1..];
        let items = envelope
            .items
            .into_iter()
            .map(|item| self.item(std::mem::take(&mut before), &item.bytes, item.quantities));
        CompressedEnvelope::new(items.collect())
    }

    pub(super) fn item(
        &mut self,
        before: &[u8],
        item: &[u8],
        quantities: Quantities,
    ) -> CompressedItem {
        CompressedItem { deflated: self.0.get_or_insert_default().piece(before, item), quantities }
    }
}
