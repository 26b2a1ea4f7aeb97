//! Gzip streams made of pieces that were deflated one by one.
//!
//! `zlib-rs` is used directly. Through `flate2`, choosing it would change the backend of the whole
//! program, and `flate2`'s default takes several times as long on data of this size.

use zlib_rs::crc32::{crc32, crc32_combine};
use zlib_rs::{Deflate, DeflateFlush, Inflate, InflateFlush, Status};

const LEVEL: i32 = 1;
const WINDOW_BITS: u8 = 15;
/// Added to the window's bits, it asks for gzip's header and checksum.
const AS_GZIP: u8 = 16;

/// Deflated data that refers to nothing before it and ends on a byte boundary.
pub(super) struct Deflated {
    deflated: Box<[u8]>,
    crc: u32,
    /// This is the length before compression.
    pub(super) length: usize,
}

impl Deflated {
    pub(super) fn size(&self) -> usize {
        self.deflated.len()
    }
}

pub(super) struct Compressor(Deflate);

impl Default for Compressor {
    fn default() -> Self {
        Self(Deflate::new(LEVEL, false, WINDOW_BITS))
    }
}

impl Compressor {
    /// Makes one piece that holds `first`, then `second`.
    pub(super) fn piece(&mut self, first: &[u8], second: &[u8]) -> Deflated {
        let mut deflated = Vec::new();
        self.0.reset();
        self.deflate(first, DeflateFlush::NoFlush, &mut deflated);
        self.deflate(second, DeflateFlush::SyncFlush, &mut deflated);
        Deflated {
            // It is copied, as shrinking in place would leave the heap full of holes.
            deflated: deflated[..self.0.total_out() as usize].into(),
            crc: crc32(crc32(0, first), second),
            length: first.len() + second.len(),
        }
    }

    fn deflate(&mut self, mut input: &[u8], flush: DeflateFlush, out: &mut Vec<u8>) {
        loop {
            let (read, written) = (self.0.total_in(), self.0.total_out() as usize);
            out.resize(written + input.len() / 2 + 256, 0);
            let status = self.0.compress(input, &mut out[written..], flush);
            input = &input[(self.0.total_in() - read) as usize..];
            // Spare room shows that the compressor holds nothing back.
            if status.is_err() || input.is_empty() && (self.0.total_out() as usize) < out.len() {
                return;
            }
        }
    }
}

/// Makes one gzip member that holds `opening` and then the pieces.
pub(super) fn join<'a>(
    opening: &[u8],
    pieces: impl Iterator<Item = &'a Deflated> + Clone,
) -> Vec<u8> {
    const HEADER: [u8; 10] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff];
    const STORED_BLOCK: u8 = 0;
    const EMPTY_LAST_BLOCK: [u8; 2] = [3, 0];

    let deflated: usize = pieces.clone().map(Deflated::size).sum();
    let mut out = Vec::with_capacity(opening.len() + deflated + 32);
    out.extend(HEADER);
    for block in opening.chunks(u16::MAX.into()) {
        let length = block.len() as u16;
        out.push(STORED_BLOCK);
        out.extend(length.to_le_bytes());
        out.extend((!length).to_le_bytes());
        out.extend_from_slice(block);
    }
    let (mut crc, mut length) = (crc32(0, opening), opening.len());
    for piece in pieces {
        out.extend_from_slice(&piece.deflated);
        crc = crc32_combine(crc, piece.crc, piece.length as u64);
        length += piece.length;
    }
    out.extend(EMPTY_LAST_BLOCK);
    out.extend(crc.to_le_bytes());
    out.extend((length as u32).to_le_bytes());
    out
}

/// Unpacks a gzip member. Returns `None` if it is damaged, cut short, or longer than `limit`.
pub(super) fn unzip(member: &[u8], limit: usize) -> Option<Vec<u8>> {
    let (mut inflate, mut plain) = (Inflate::new(true, WINDOW_BITS + AS_GZIP), Vec::new());
    loop {
        let (read, written) = (inflate.total_in() as usize, inflate.total_out() as usize);
        // Room that was left unused shows that the input ran out.
        if written < plain.len() || written > limit {
            return None;
        }
        plain.resize((2 * written).max(16 * 1024).min(limit.saturating_add(1)), 0);
        let status =
            inflate.decompress(&member[read..], &mut plain[written..], InflateFlush::NoFlush);
        if status.ok()? == Status::StreamEnd {
            plain.truncate(inflate.total_out() as usize);
            return Some(plain).filter(|plain| plain.len() <= limit);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn joined_pieces_are_gzip_to_another_decoder_and_damage_is_noticed() {
        let mut compressor = Compressor::default();
        for length in [0, 1, 255, 16 * 1024 - 9, 70_000, 1_000_000] {
            let noise = (0..length)
                .map(|at: usize| crate::sys::stable_hash(&at.to_be_bytes().repeat(2)) >> 40);
            let noise: Vec<u8> = noise.map(|number| number as u8).collect();
            let pieces = [compressor.piece(b"head", &noise), compressor.piece(b"", b"tail")];
            let (member, whole) =
                (join(b"{", pieces.iter()), [b"{head", &noise[..], b"tail"].concat());

            let mut theirs = Vec::new();
            flate2::read::GzDecoder::new(&member[..]).read_to_end(&mut theirs).unwrap();
            assert!(theirs == whole && unzip(&member, whole.len()) == Some(theirs), "{length}");
            assert_eq!(unzip(&member, whole.len() - 1), None);
            assert_eq!(unzip(&member[..member.len() - 1], usize::MAX), None);
            let mut altered = member.clone();
            altered[15] ^= 1;
            assert_eq!(unzip(&altered, usize::MAX), None);
        }
    }
}
