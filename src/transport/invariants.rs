//! What must hold for any input to the parsers here. Property tests and fuzz targets both call it.

use std::time::Duration;

use super::compressed::{EnvelopeCompressor, gzip};
use super::exchange::{Request, Response};
use super::rate_limits;
use super::spool::format;
use super::spool_name::SpoolFileName;

/// Takes the first line as `X-Sentry-Rate-Limits` and the rest as `Retry-After`.
pub fn check_rate_limits(input: &str) {
    let (header, retry_after) = input.split_once('\n').unwrap_or((input, ""));
    let read = |status, header: &str| {
        let response = Response::new(status).header("X-Sentry-Rate-Limits", header);
        rate_limits::read(&response.header("Retry-After", retry_after))
    };
    let (accepted, refused) = (read(200, header), read(429, header));

    assert!(refused.iter().all(|&(_, duration)| duration <= Duration::from_secs(86_400)));
    let is_fallback = accepted.is_empty() && matches!(refused[..], [(None, _)]);
    assert!(accepted == refused || is_fallback, "the status changed what the header means");
    let one_by_one: Vec<_> = header.split(',').flat_map(|entry| read(200, entry)).collect();
    assert_eq!(accepted, one_by_one, "one entry changed what another means");
}

/// Takes the input as a file's name, as a file, and as a file's contents before compression.
/// Returns whether it could be read.
pub fn check_spool_file(input: &[u8]) -> bool {
    const PROJECT: &str = "http://sentry.test/42";
    let unzipped = |body: &[u8]| Request { url: "", headers: &[], body }.envelope().into_owned();
    let after_manifest = |plain: &[u8]| {
        plain.splitn(2, |&byte| byte == b'\n').nth(1).expect("a manifest line").to_vec()
    };
    if let Some(name) = str::from_utf8(input).ok().and_then(SpoolFileName::parse) {
        let again =
            SpoolFileName::parse(&SpoolFileName::new("00c0ffee", name.quantities.clone()).text);
        assert_eq!(again.map(|again| again.quantities), Some(name.quantities));
    }
    let mut compressor = EnvelopeCompressor::default();
    let mut is_readable = false;
    for file in [input, &gzip(input, &[])] {
        let Some(envelope) = format::read(PROJECT, file, &mut compressor) else { continue };
        let rewritten = format::write(PROJECT, &envelope);
        assert_eq!(after_manifest(&unzipped(&rewritten)), after_manifest(&unzipped(file)));
        let again = format::read(PROJECT, &rewritten[..], &mut compressor);
        assert_eq!(again.map(|again| again.quantities()), Some(envelope.quantities()));
        is_readable = true;
    }
    is_readable
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::{Config, RngSeed};

    use super::*;
    use crate::protocol::outcome::Category;

    const NAMES: &[(&str, Option<Category>)] = &[
        ("error", Some(Category::Error)),
        ("default", Some(Category::Error)),
        ("transaction", Some(Category::Transaction)),
        ("span", Some(Category::Span)),
        ("log_item", Some(Category::LogItem)),
        ("log_byte", Some(Category::LogItem)),
        ("trace_metric_byte", Some(Category::TraceMetric)),
        ("profile_backend", Some(Category::Profile)),
        ("attachment_item", Some(Category::Attachment)),
        ("profile_chunk_ui", None),
        ("replay", None),
    ];

    /// From long runs to noise, and past the sizes at which the compressor starts a new block.
    fn items() -> impl Strategy<Value = Vec<Vec<u8>>> {
        let item = (vec(any::<u8>(), 1..300), 1..300usize, any::<bool>(), any::<u64>());
        let item = item.prop_map(|(pattern, times, is_noisy, mut noise)| {
            let mut bytes = pattern.repeat(times);
            for byte in bytes.iter_mut().filter(|_| is_noisy) {
                noise = noise.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
                *byte = (noise >> 56) as u8;
            }
            bytes
        });
        vec(item, 1..4)
    }

    fn file_of(items: &[Vec<u8>]) -> Vec<u8> {
        let mut compressor = EnvelopeCompressor::default();
        let parts = items.iter().map(|item| compressor.item(&[], item, vec![(Category::Span, 3)]));
        let envelope =
            crate::transport::compressed::CompressedEnvelope::new(parts.collect()).unwrap();
        format::write("http://sentry.test/42", &envelope)
    }

    fn seeded(cases: u32) -> Config {
        Config {
            cases,
            rng_seed: RngSeed::Fixed(5),
            failure_persistence: None,
            ..Config::default()
        }
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn a_well_formed_limit_header_means_what_it_says(
            entries in vec((0..100_000u64, vec(select(NAMES), 0..4), "(:[a-z_ ;]{0,9}){0,4}"), 1..5),
            space in " {0,2}",
        ) {
            let (mut header, mut expected) = (Vec::new(), Vec::new());
            for (quarters, names, more) in entries {
                let duration = Duration::from_millis(quarters * 250);
                let (names, categories): (Vec<_>, Vec<_>) = names.into_iter().unzip();
                let names = names.join(&format!(";{space}"));
                header.push(format!("{space}{}{space}:{names}{space}{more}", duration.as_secs_f64()));
                expected.extend(categories.is_empty().then_some((None, duration)));
                expected.extend(categories.into_iter().flatten().map(|it| (Some(it), duration)));
            }
            let response = Response::new(429).header("x-sentry-rate-limits", &header.join(","));
            prop_assert_eq!(rate_limits::read(&response.header("retry-after", "7")), expected);
        }

        #[test]
        fn any_limit_header_is_safe(
            input in "([0-9]{1,25}|[-+.:;, \n]|e9|inf|NaN|error|span|Fri, 15 Jan 2027 08:00:00 GMT|\\PC){0,20}",
        ) {
            check_rate_limits(&input);
        }

        #[test]
        fn any_file_name_is_safe(
            name in "[0-9]{0,22}-[0-9a-f]{0,16}(-(error|span|new|)\\.[0-9]{0,11}){0,4}\\.v1\\.gz",
        ) {
            check_spool_file(name.as_bytes());
        }
    }

    proptest! {
        #![proptest_config(seeded(24))]

        #[test]
        fn a_spool_file_keeps_its_items_and_damage_is_noticed(
            items in items(), at in any::<Index>(), flip in 1..=255u8,
        ) {
            let mut file = file_of(&items);
            let plain = |body: &[u8]| Request { url: "", headers: &[], body }.envelope().into_owned();
            let intact = plain(&file);
            prop_assert!(intact.ends_with(&items.concat()));
            prop_assert!(check_spool_file(&file));

            let at = at.index(file.len());
            prop_assert!(!check_spool_file(&file[..at]));
            file[at] ^= flip;
            // Some bytes, such as gzip's date, carry nothing.
            prop_assert!(!check_spool_file(&file) || plain(&file) == intact);
        }
    }
}
