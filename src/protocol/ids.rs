//! The identifiers of events, traces and spans.

use std::fmt;
use std::str::FromStr;

use super::json::ToJson;
use crate::sys::random;

/// Identifies an error event in Sentry. It displays as, and parses from, 32 hex digits.
///
/// It also carries a mark of the project that the event went to, so that feedback about it finds
/// that project even from another process.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct EventId(u128);

impl EventId {
    pub(crate) const NIL: Self = Self(0);

    /// A version 4 UUID.
    pub(crate) fn random() -> Self {
        let bits = random_u128() & !(0xf << 76 | 0x3 << 62);
        Self(bits | 0x4 << 76 | 0x2 << 62)
    }

    /// A version 4 UUID from which [`Self::mark`] reads `mark` back.
    pub(crate) fn marked(mark: u32) -> Self {
        let id = Self::random();
        Self(id.0 ^ u128::from(id.mark() ^ mark))
    }

    pub(crate) fn mark(self) -> u32 {
        (self.0 >> 96) as u32 ^ self.0 as u32
    }
}

impl FromStr for EventId {
    type Err = ParseEventIdError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        parse_hex(&text.trim().replace('-', ""), 32).map(Self).ok_or(ParseEventIdError(()))
    }
}

/// The text was not an [`EventId`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParseEventIdError(());

impl fmt::Display for ParseEventIdError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an event id is 32 hex digits, with or without hyphens")
    }
}

impl std::error::Error for ParseEventIdError {}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct TraceId(u128);

impl TraceId {
    pub(crate) fn random() -> Self {
        Self(random_u128().max(1))
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        parse_hex(text, 32).filter(|&id| id != 0).map(Self)
    }

    #[cfg(feature = "opentelemetry")]
    pub(crate) fn from_bytes(bytes: [u8; 16]) -> Option<Self> {
        Some(Self(u128::from_be_bytes(bytes))).filter(|id| id.0 != 0)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct SpanId(std::num::NonZeroU64);

impl SpanId {
    #[inline]
    pub(crate) fn random() -> Self {
        Self(random::u64().try_into().unwrap_or(std::num::NonZeroU64::MIN))
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        (parse_hex(text, 16)? as u64).try_into().ok().map(Self)
    }

    #[cfg(feature = "opentelemetry")]
    pub(crate) fn from_bytes(bytes: [u8; 8]) -> Option<Self> {
        u64::from_be_bytes(bytes).try_into().ok().map(Self)
    }
}

fn random_u128() -> u128 {
    u128::from(random::u64()) << 64 | u128::from(random::u64())
}

fn parse_hex(text: &str, digits: usize) -> Option<u128> {
    let is_hex = text.len() == digits && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    u128::from_str_radix(text, 16).ok().filter(|_| is_hex)
}

macro_rules! written_in_hex {
    ($($id:ident: $digits:literal, $number:expr;)*) => {$(
        impl fmt::Display for $id {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:01$x}", self.0, $digits)
            }
        }

        impl fmt::Debug for $id {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl ToJson for $id {
            fn write_json(&self, out: &mut Vec<u8>) {
                let mut text = [b'"'; $digits + 2];
                for (pair, byte) in text[1..].chunks_exact_mut(2).zip($number(self.0)) {
                    pair[0] = b"0123456789abcdef"[usize::from(byte >> 4)];
                    pair[1] = b"0123456789abcdef"[usize::from(byte & 15)];
                }
                out.extend_from_slice(&text);
            }
        }
    )*};
}

written_in_hex! {
    EventId: 32, u128::to_be_bytes;
    TraceId: 32, u128::to_be_bytes;
    SpanId: 16, |id: std::num::NonZeroU64| id.get().to_be_bytes();
}
