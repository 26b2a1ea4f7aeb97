//! Version 1 of the spool's files, as `docs/spool.md` describes it. A change needs a new version.

use std::io::Read;

use serde_json::Value;

use crate::protocol::json::{ToJson, object_bytes, write_array};
use crate::protocol::outcome::{Category, Quantities};
use crate::protocol::time::Timestamp;
use crate::sys::random;
use crate::transport::gzip::unzip;
use crate::transport::parcel::{Packer, Parcel, gzip};

const EXTENSION: &str = ".v1.gz";
/// Sentry takes no larger envelope.
pub(super) const MAX_ENVELOPE_BYTES: u64 = 200 << 20;

/// A file's name. It says when the file was written and what it holds, so that neither eviction
/// nor counting the loss of a damaged file needs the contents.
#[derive(Clone, Debug)]
pub(in crate::transport) struct Name {
    pub(in crate::transport) text: String,
    pub(super) written: Timestamp,
    pub(in crate::transport) quantities: Quantities,
}

impl Name {
    pub(in crate::transport) fn new(writer: &str, quantities: Quantities) -> Self {
        let written = Timestamp::now();
        let mut text = format!("{}-{writer}{:08x}", written.0, random::u64() as u32);
        text.extend(quantities.iter().map(|(category, count)| format!("-{category}.{count}")));
        Self { text: text + EXTENSION, written, quantities }
    }

    pub(super) fn is_by(&self, writer: &str) -> bool {
        self.text.split('-').nth(1).is_some_and(|id| id.starts_with(writer))
    }

    pub(in crate::transport) fn parse(text: &str) -> Option<Self> {
        let mut fields = text.strip_suffix(EXTENSION)?.split('-');
        let written = Timestamp(fields.next()?.parse().ok()?);
        let _id = fields.next()?;
        let quantities = parse_counts(fields)?;
        Some(Self { text: text.to_owned(), written, quantities })
    }
}

/// Reads fields such as `span.4`. Unknown categories are skipped: a later release may have more.
fn parse_counts<'a>(fields: impl Iterator<Item = &'a str>) -> Option<Quantities> {
    let mut quantities = Vec::new();
    for field in fields {
        let (category, count) = field.split_once('.')?;
        let count: u32 = count.parse().ok()?;
        quantities.extend(Category::from_name(category).map(|category| (category, count.into())));
    }
    Some(quantities)
}

pub(in crate::transport) fn write(project: &str, parcel: &Parcel) -> Vec<u8> {
    let mut opening = object_bytes(|manifest| {
        manifest.field("project", project);
        manifest.objects("parts", &parcel.parts, |entry, part| {
            entry.field("length", part.piece.length);
            write_array(entry.key("counts"), &part.quantities, |out, (category, count)| {
                format!("{category}.{count}").write_json(out);
            });
        });
    });
    opening.extend(b"\n{");
    gzip(&opening, &parcel.parts.iter().collect::<Vec<_>>())
}

/// `None` if the file is damaged or belongs to another project.
pub(in crate::transport) fn read(
    project: &str,
    file: impl Read,
    packer: &mut Packer,
) -> Option<Parcel> {
    let mut member = Vec::new();
    file.take(MAX_ENVELOPE_BYTES).read_to_end(&mut member).ok()?;
    let plain = unzip(&member, MAX_ENVELOPE_BYTES as usize)?;
    let (manifest, envelope) = plain.split_at(plain.iter().position(|&byte| byte == b'\n')?);
    let manifest: Value = serde_json::from_slice(manifest).ok()?;
    let mut rest = envelope.strip_prefix(b"\n{").filter(|_| manifest["project"] == project)?;
    let mut parts = Vec::new();
    for entry in manifest["parts"].as_array()? {
        let length =
            usize::try_from(entry["length"].as_u64()?).ok().filter(|&length| length > 0)?;
        let counts = entry["counts"].as_array()?.iter();
        let quantities = parse_counts(counts.map(|count| count.as_str().unwrap_or_default()))?;
        parts.push(packer.part(&[], rest.split_off(..length)?, quantities));
    }
    Parcel::new(parts).filter(|_| rest.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIXTURE: &[u8] = include_bytes!(
        "../../../tests/delivery/fixtures/1797544800000000-00c0ffee00c0ffee-error.1-attachment.5.v1.gz"
    );
    const PROJECT: &str = "http://sentry.test/42";

    fn unzipped(file: &[u8]) -> String {
        std::io::read_to_string(flate2::read::GzDecoder::new(file)).unwrap()
    }

    #[test]
    fn what_is_written_today_is_still_version_1() {
        let parcel = read(PROJECT, FIXTURE, &mut Packer::default()).unwrap();

        assert_eq!(unzipped(&write(PROJECT, &parcel)), unzipped(FIXTURE));
        assert!(
            Name::new("00c0ffee", parcel.quantities())
                .text
                .ends_with("-error.1-attachment.5.v1.gz")
        );
    }
}
