//! Reads envelopes the way a server would.

use serde_json::Value;

/// One parsed envelope.
#[derive(Clone, Debug)]
pub struct Envelope {
    /// The first line.
    pub header: Value,
    /// The items, in order.
    pub items: Vec<Item>,
    /// The whole envelope, uncompressed.
    pub bytes: Vec<u8>,
}

/// One item of an envelope.
#[derive(Clone, Debug)]
pub struct Item {
    /// The item's header line.
    pub header: Value,
    /// The payload as sent.
    pub payload: Vec<u8>,
}

impl Item {
    /// The payload as JSON.
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.payload).expect("the payload is JSON")
    }
}

impl Envelope {
    /// Parses an uncompressed envelope; `None` if it is malformed.
    pub fn parse(bytes: Vec<u8>) -> Option<Self> {
        let mut rest = &bytes[..];
        let header = serde_json::from_slice(take_line(&mut rest)).ok()?;
        let mut items = Vec::new();
        while !rest.is_empty() {
            let header: Value = serde_json::from_slice(take_line(&mut rest)).ok()?;
            let payload = match header["length"].as_u64() {
                Some(length) => {
                    let payload = rest.split_off(..length as usize)?;
                    take_line(&mut rest).is_empty().then_some(payload)?
                }
                None => take_line(&mut rest),
            };
            items.push(Item { header, payload: payload.to_vec() });
        }
        Some(Self { header, items, bytes })
    }

    /// Whether this text stands anywhere in it.
    pub fn mentions(&self, text: &str) -> bool {
        String::from_utf8_lossy(&self.bytes).contains(text)
    }

    /// The items of one type, such as `event`.
    pub fn items_of<'a>(&'a self, kind: &'a str) -> impl Iterator<Item = &'a Item> {
        self.items.iter().filter(move |item| item.header["type"] == kind)
    }
}

fn take_line<'a>(rest: &mut &'a [u8]) -> &'a [u8] {
    let end = rest.iter().position(|&byte| byte == b'\n').unwrap_or(rest.len());
    let line = &rest[..end];
    *rest = rest.get(end + 1..).unwrap_or_default();
    line
}
