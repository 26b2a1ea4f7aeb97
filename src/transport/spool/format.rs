//! Version 1 of the spool's files, as `docs/delivery.md` describes it. A change needs a new version.

use std::io::Read;

use serde_json::Value;

use crate::protocol::json::{ToJson, object_bytes, write_array};
use crate::transport::compressed::{CompressedEnvelope, EnvelopeCompressor, gzip};
use crate::transport::gzip::unzip;
use crate::transport::spool_name::parse_counts;

/// Sentry takes no larger envelope.
pub(super) const MAX_ENVELOPE_BYTES: u64 = 200 << 20;

pub(in crate::transport) fn write(project: &str, envelope: &CompressedEnvelope) -> Vec<u8> {
    let mut opening = object_bytes(|manifest| {
        manifest.field("project", project);
        manifest.objects("parts", &envelope.items, |entry, item| {
            entry.field("length", item.deflated.length);
            write_array(entry.key("counts"), &item.quantities, |out, (category, count)| {
                format!("{category}.{count}").write_json(out);
            });
        });
    });
    opening.extend(b"\n{");
    gzip(&opening, &envelope.items.iter().collect::<Vec<_>>())
}

/// Returns `None` if the file is damaged or belongs to another project.
pub(in crate::transport) fn read(
    project: &str,
    file: impl Read,
    compressor: &mut EnvelopeCompressor,
) -> Option<CompressedEnvelope> {
    let mut member = Vec::new();
    file.take(MAX_ENVELOPE_BYTES).read_to_end(&mut member).ok()?;
    let plain = unzip(&member, MAX_ENVELOPE_BYTES as usize)?;
    let (manifest, envelope) = plain.split_at(plain.iter().position(|&byte| byte == b'\n')?);
    let manifest: Value = serde_json::from_slice(manifest).ok()?;
    let mut rest = envelope.strip_prefix(b"\n{").filter(|_| manifest["project"] == project)?;
    let mut items = Vec::new();
    for entry in manifest["parts"].as_array()? {
        let length =
            usize::try_from(entry["length"].as_u64()?).ok().filter(|&length| length > 0)?;
        let counts = entry["counts"].as_array()?.iter();
        let quantities = parse_counts(counts.map(|count| count.as_str().unwrap_or_default()))?;
        items.push(compressor.item(&[], rest.split_off(..length)?, quantities));
    }
    CompressedEnvelope::new(items).filter(|_| rest.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transport::spool_name::SpoolFileName;

    const FIXTURE: &[u8] = include_bytes!(
        "../../../tests/delivery/fixtures/1797544800000000-00c0ffee00c0ffee-error.1-attachment.5.v1.gz"
    );
    const PROJECT: &str = "http://sentry.test/42";

    fn unzipped(file: &[u8]) -> String {
        std::io::read_to_string(flate2::read::GzDecoder::new(file)).unwrap()
    }

    #[test]
    fn what_is_written_today_is_still_version_1() {
        let envelope = read(PROJECT, FIXTURE, &mut EnvelopeCompressor::default()).unwrap();

        assert_eq!(unzipped(&write(PROJECT, &envelope)), unzipped(FIXTURE));
        assert!(
            SpoolFileName::new("00c0ffee", envelope.quantities())
                .text
                .ends_with("-error.1-attachment.5.v1.gz")
        );
    }
}
