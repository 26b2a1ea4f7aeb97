//! An envelope, compressed once and ready to send any number of times.
//!
//! Each item is deflated on its own and ends on a byte boundary. Sending only joins the pieces
//! into one gzip stream, so it can stamp a fresh `sent_at` and leave out a rate-limited attachment
//! without compressing again.

use std::sync::Mutex;

use crc32fast::Hasher as Crc;
use flate2::{Compress, Compression, FlushCompress};

use super::spool::OnDisk;
use crate::protocol::envelope::Envelope;
use crate::protocol::json::write_object;
use crate::protocol::outcome::Quantities;
use crate::protocol::time::Timestamp;
use crate::protocol::{SDK_NAME, SDK_VERSION};

/// On events and transactions, the higher levels cost more time and save only about a tenth.
const LEVEL: u32 = 1;

pub(super) struct Parcel {
    /// Never empty. The first holds the main item, after the envelope's header less its `{`.
    pub(super) parts: Vec<Part>,
    pub(super) on_disk: Mutex<OnDisk>,
}

pub(super) struct Part {
    deflated: Box<[u8]>,
    crc: Crc,
    /// Before compression.
    pub(super) length: usize,
    pub(super) quantities: Quantities,
}

impl Parcel {
    pub(super) fn new(parts: Vec<Part>) -> Option<Self> {
        (!parts.is_empty()).then(|| Self { parts, on_disk: Mutex::default() })
    }

    pub(super) fn quantities(&self) -> Quantities {
        total(&self.parts)
    }

    /// The bytes of memory that it holds.
    pub(super) fn size(&self) -> usize {
        self.parts.iter().map(|part| size_of::<Part>() + part.deflated.len()).sum()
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
    const HEADER: [u8; 10] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff];
    const STORED_BLOCK: u8 = 0;
    const EMPTY_LAST_BLOCK: [u8; 2] = [3, 0];

    let deflated: usize = parts.iter().map(|part| part.deflated.len()).sum();
    let mut out = Vec::with_capacity(opening.len() + deflated + 32);
    out.extend(HEADER);
    for block in opening.chunks(u16::MAX.into()) {
        let length = block.len() as u16;
        out.push(STORED_BLOCK);
        out.extend(length.to_le_bytes());
        out.extend((!length).to_le_bytes());
        out.extend_from_slice(block);
    }
    let (mut crc, mut length) = (Crc::new(), opening.len());
    crc.update(opening);
    for part in parts {
        out.extend_from_slice(&part.deflated);
        crc.combine(&part.crc);
        length += part.length;
    }
    out.extend(EMPTY_LAST_BLOCK);
    out.extend(crc.finalize().to_le_bytes());
    out.extend((length as u32).to_le_bytes());
    out
}

/// A compressor. Making one costs more than compressing an event, so a thread keeps its own.
pub(super) struct Packer(Compress);

impl Default for Packer {
    fn default() -> Self {
        Self(Compress::new(Compression::new(LEVEL), false))
    }
}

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
        let length = before.len() + item.len();
        let mut crc = Crc::new();
        let mut deflated = Vec::with_capacity(length / 2 + 128);
        self.0.reset();
        for (input, flush) in [(before, FlushCompress::None), (item, FlushCompress::Sync)] {
            crc.update(input);
            self.deflate(input, flush, &mut deflated);
        }
        // A copy, as shrinking in place would leave the heap full of holes.
        Part { deflated: deflated.as_slice().into(), crc, length, quantities }
    }

    fn deflate(&mut self, mut input: &[u8], flush: FlushCompress, out: &mut Vec<u8>) {
        loop {
            out.reserve(input.len() / 4 + 64);
            let read_before = self.0.total_in();
            let status = self.0.compress_vec(input, out, flush);
            input = &input[(self.0.total_in() - read_before) as usize..];
            // Spare room shows that the compressor holds nothing back.
            if status.is_err() || input.is_empty() && out.len() < out.capacity() {
                return;
            }
        }
    }
}
