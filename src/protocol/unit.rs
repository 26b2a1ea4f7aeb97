//! The units that Sentry knows. It stores a metric in any other unit as having none.

/// Each of Sentry's names, followed by its abbreviations.
const UNITS: [&str; 25] = [
    "nanosecond ns",
    "microsecond us µs μs",
    "millisecond ms",
    "second s sec secs",
    "minute min mins",
    "hour h",
    "day d",
    "week",
    "bit",
    "byte B By",
    "kilobyte kB KB",
    "kibibyte KiB",
    "megabyte MB",
    "mebibyte MiB",
    "gigabyte GB",
    "gibibyte GiB",
    "terabyte TB",
    "tebibyte TiB",
    "petabyte PB",
    "pebibyte PiB",
    "exabyte EB",
    "exbibyte EiB",
    "ratio",
    "percent %",
    "none",
];

/// Sentry's name for a unit that may be abbreviated, in the plural or in capitals.
pub(crate) fn known_unit(text: &str) -> Option<&'static str> {
    let text = text.trim();
    let singular = text.strip_suffix(['s', 'S']).unwrap_or(text);
    UNITS.into_iter().find_map(|spellings| {
        let mut spellings = spellings.split(' ');
        let name = spellings.next()?;
        // Case matters in an abbreviation: `Mb` is not `MB`.
        (name.eq_ignore_ascii_case(singular) || spellings.any(|it| it == text)).then_some(name)
    })
}
