//! An envelope, compressed once and ready to send any number of times.
//!
//! Each item is deflated on its own and ends on a byte boundary. Sending only joins the pieces
//! into one gzip stream, so it can stamp a fresh `sent_at` and leave out a rate-limited attachment
//! without compressing again.

use std::sync::Mutex;

use super::gzip::{self, Compressor, Piece};
use super::spool::OnDisk;
use crate::protocol::envelope::Envelope;
use crate::protocol::json::write_object;
use crate::protocol::outcome::{Quantities, is_attachment};
use crate::protocol::time::Timestamp;
use crate::protocol::{SDK_NAME, SDK_VERSION};

pub(super) struct Parcel {
    /// Never empty. The first holds the main item, after the envelope's header less its `{`.
    pub(super) parts: Vec<Part>,
    pub(super) on_disk: Mutex<OnDisk>,
}

pub(super) struct Part {
    pub(super) piece: Piece,
    pub(super) quantities: Quantities,
}

impl Parcel {
    pub(super) fn new(parts: Vec<Part>) -> Option<Self> {
        (!parts.is_empty()).then(|| Self { parts, on_disk: Mutex::default() })
    }

    pub(super) fn quantities(&self) -> Quantities {
        total(&self.parts)
    }

    /// Takes its attachments out, and says what they were.
    pub(super) fn shed_attachments(&mut self) -> Quantities {
        let files = self.parts.extract_if(1.., |part| is_attachment(&part.quantities));
        files.flat_map(|part| part.quantities).collect()
    }

    /// The bytes of memory that it holds.
    pub(super) fn size(&self) -> usize {
        self.parts.iter().map(|part| size_of::<Part>() + part.piece.size()).sum()
    }
}

/// The parts' quantities, with each category once.
pub(super) fn total<'a>(parts: impl IntoIterator<Item = &'a Part>) -> Quantities {
    let mut total = Quantities::new();
    for &(category, quantity) in parts.into_iter().flat_map(|part| &part.quantities) {
        match total.iter_mut().find(|(seen, _)| *seen == category) {
            Some((_, sum)) => *sum = sum.saturating_add(quantity),
            None => total.push((category, quantity)),
        }
    }
    total
}

/// A request's body, sent now.
pub(super) fn body(parts: &[&Part]) -> Vec<u8> {
    gzip(format!("{{\"sent_at\":\"{}\",", Timestamp::now().rfc3339()).as_bytes(), parts)
}

/// One gzip member that holds `opening` and then the parts.
pub(super) fn gzip(opening: &[u8], parts: &[&Part]) -> Vec<u8> {
    gzip::join(opening, parts.iter().map(|part| &part.piece))
}

/// A compressor. Making one costs more than compressing an event, so a thread keeps its own.
#[derive(Default)]
pub(super) struct Packer(Compressor);

impl Packer {
    /// `None` if the envelope has no item.
    pub(super) fn pack(&mut self, envelope: Envelope) -> Option<Parcel> {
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
        let parts = envelope
            .items
            .into_iter()
            .map(|item| self.part(std::mem::take(&mut before), &item.bytes, item.quantities));
        Parcel::new(parts.collect())
    }

    pub(super) fn part(&mut self, before: &[u8], item: &[u8], quantities: Quantities) -> Part {
        Part { piece: self.0.piece(before, item), quantities }
    }
}
