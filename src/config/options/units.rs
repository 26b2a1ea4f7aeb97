//! Checks the values that are numbers. A number that could mean two things is refused.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::types::Quota;
use super::value::Value;
use crate::config::text::{quoted, trim};

/// Longer times are cut to this, so that adding one to an `Instant` cannot overflow.
const FOREVER: Duration = Duration::from_secs(10 * 365 * 24 * 3600);
/// A timeout of 100 or more may be meant as milliseconds, which some of Sentry's SDKs count in.
/// The limit is in billionths.
const BARE_SECONDS_LIMIT: u128 = 100 * 1_000_000_000;

fn is_off(value: &Value) -> bool {
    value.text().is_ok_and(|text| text.eq_ignore_ascii_case("off"))
}

pub(super) fn rate(value: &Value) -> Result<f64, String> {
    let text = value.text()?;
    let read = |text: &str| match text.strip_suffix('%') {
        Some(percent) => trim(percent).parse::<f64>().ok().map(|percent| percent / 100.0),
        None => text.parse().ok(),
    };
    let is_rate = |rate: &f64| (0.0..=1.0).contains(rate);
    let fix = match (read(text), read(&text.replace(',', ".")).filter(is_rate)) {
        (Some(rate), _) if is_rate(&rate) => return Ok(rate),
        (Some(percent), _) if is_rate(&(percent / 100.0)) && !text.ends_with('%') => {
            format!("for {percent}%, write {}", (percent * 1e7).round() / 1e9)
        }
        (None, Some(rate)) => format!("write {rate}, with a point"),
        _ => "write a number such as 0.25".to_owned(),
    };
    Err(format!("{} is not a rate from 0 to 1; {fix}", quoted(text)))
}

pub(super) fn optional_rate(value: &Value) -> Result<Option<f64>, String> {
    if is_off(value) { Ok(None) } else { rate(value).map(Some) }
}

pub(super) fn count<T: TryFrom<u32>, const MIN: u32, const MAX: u32>(
    value: &Value,
) -> Result<T, String> {
    let text = value.text()?;
    let count = text.replace('_', "").parse().ok().filter(|count| (MIN..=MAX).contains(count));
    count.and_then(|count| T::try_from(count).ok()).ok_or_else(|| {
        format!(
            "{} is not allowed; write a whole number from {MIN} to {MAX}, in digits only",
            quoted(text)
        )
    })
}

/// Splits `1.5 MiB` into its number and its lower-case unit. Billionths keep the number exact.
fn billionths_and_unit(text: &str) -> Option<(u128, String)> {
    let is_numeric = |c: char| c.is_ascii_digit() || c == '.' || c == '_';
    let (number, unit) = text.split_at(text.find(|c| !is_numeric(c)).unwrap_or(text.len()));
    let number = number.replace('_', "");
    let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
    if (whole.is_empty() && fraction.is_empty()) || fraction.contains('.') {
        return None;
    }
    Some((format!("{whole}{fraction:0<9.9}").parse().ok()?, trim(unit).to_ascii_lowercase()))
}

pub(super) fn bytes(value: &Value) -> Result<usize, String> {
    let text = value.text()?;
    let read = || {
        let (billionths, unit) = billionths_and_unit(text)?;
        let size = match unit.as_str() {
            // In much of the world, `64.000` is 64,000.
            "" | "b" | "bytes" if !text.contains('.') => 1,
            "kb" => 1_000,
            "mb" => 1_000_000,
            "gb" => 1_000_000_000,
            "k" | "ki" | "kib" => 1 << 10,
            "m" | "mi" | "mib" => 1 << 20,
            "g" | "gi" | "gib" => 1 << 30,
            _ => return None,
        };
        Some(usize::try_from(billionths.checked_mul(size)? / 1_000_000_000).unwrap_or(usize::MAX))
    };
    read().ok_or_else(|| {
        format!("{} is not a size; write bytes, or a size such as `16 MiB`", quoted(text))
    })
}

pub(super) fn some_bytes(value: &Value) -> Result<usize, String> {
    let bytes = bytes(value)?;
    if bytes == 0 {
        return Err("nothing fits in 0 bytes; write a size such as `16 MiB`".to_owned());
    }
    Ok(bytes)
}

fn time(text: &str) -> Result<Duration, String> {
    let invalid = || {
        format!(
            "{} is not a time; write one such as `500ms`, `2s`, `1m`, `12h` or `5d`",
            quoted(text)
        )
    };
    let (billionths, unit) = billionths_and_unit(text).ok_or_else(invalid)?;
    let millis = match unit.as_str() {
        "" if billionths == 0 => 0,
        "" => {
            let [bare, seconds, millis] =
                ["", "s", "ms"].map(|unit| quoted(&format!("{text}{unit}")));
            return Err(format!("{bare} has no unit; write {seconds} or {millis}"));
        }
        "ms" | "millisecond" | "milliseconds" => 1,
        "s" | "sec" | "secs" | "second" | "seconds" => 1_000,
        "m" | "min" | "mins" | "minute" | "minutes" => 60_000,
        "h" | "hr" | "hour" | "hours" => 3_600_000,
        "d" | "day" | "days" => 86_400_000,
        _ => return Err(invalid()),
    };
    let nanos = u64::try_from(billionths.saturating_mul(millis) / 1_000).unwrap_or(u64::MAX);
    Ok(Duration::from_nanos(nanos).min(FOREVER))
}

/// Reads a timeout, where a small number with no unit is seconds.
pub(super) fn duration(value: &Value) -> Result<Duration, String> {
    let text = value.text()?;
    match billionths_and_unit(text) {
        Some((billionths, unit)) if unit.is_empty() && billionths < BARE_SECONDS_LIMIT => {
            time(&format!("{text}s"))
        }
        _ => time(text),
    }
}

pub(super) fn some_duration(value: &Value) -> Result<Duration, String> {
    duration(value).and_then(not_zero)
}

/// Reads a time that something must reach, or `off`.
pub(super) fn threshold(value: &Value) -> Result<Option<Duration>, String> {
    if is_off(value) {
        return Ok(None);
    }
    match time(value.text()?)? {
        Duration::ZERO => {
            Err("everything takes at least 0; write a time such as `2s`, or `off`".to_owned())
        }
        time => Ok(Some(time)),
    }
}

/// Reads a time that always needs its unit, because `5` may as well mean minutes or days.
pub(super) fn period(value: &Value) -> Result<Duration, String> {
    time(value.text()?).and_then(not_zero)
}

fn not_zero(duration: Duration) -> Result<Duration, String> {
    if duration.is_zero() {
        return Err("a time of 0 lets nothing through; write one such as `30s`".to_owned());
    }
    Ok(duration)
}

/// Reads `5/1m`, `5/min` or `off`.
pub(super) fn quota(value: &Value) -> Result<Option<Quota>, String> {
    if is_off(value) {
        return Ok(None);
    }
    let text = value.text()?;
    let Some((number, period)) = text.split_once('/') else {
        return Err(format!("{} has no period; for 5 a minute, write `5/1m`", quoted(text)));
    };
    let one = if trim(period).starts_with(char::is_alphabetic) { "1" } else { "" };
    Ok(Some(Quota {
        count: count::<u32, 1, { u32::MAX }>(&Value::Text(number.to_owned()))?,
        period: self::period(&Value::Text(format!("{one}{}", trim(period))))?,
    }))
}

/// Each entry is `404`, `500-599`, `500..=599` or `5xx`.
pub(super) fn statuses(value: &Value) -> Result<Vec<RangeInclusive<u16>>, String> {
    let read = |entry: &str| {
        let (first, last) = entry
            .split_once("..=")
            .or_else(|| entry.split_once(['-', '–']))
            .unwrap_or((entry, entry));
        let status = |text, digit| {
            let status = trim(text).replace(['x', 'X'], digit).parse().ok();
            status.filter(|status| (100..=999).contains(status))
        };
        Some(status(first, "0")?..=status(last, "9")?).filter(|range| !range.is_empty())
    };
    let invalid = |entry| {
        format!(
            "{} is not an HTTP status; write one such as `429`, or a range such as `500-599`",
            quoted(entry)
        )
    };
    value.list()?.iter().map(|entry| read(entry).ok_or_else(|| invalid(entry))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(text: &str) -> Value {
        Value::Text(text.to_owned())
    }

    #[test]
    fn units_have_their_usual_values() {
        for (written, millis) in [
            ("0", 0),
            ("250ms", 250),
            ("1.5 S", 1_500),
            (".5m", 30_000),
            ("2 hours", 7_200_000),
            ("5d", 432_000_000),
        ] {
            assert_eq!(duration(&text(written)), Ok(Duration::from_millis(millis)), "{written}");
        }
        for (written, size) in [
            ("1_000", 1_000),
            ("2kB", 2_000),
            ("2 KiB", 2_048),
            ("1.5Mi", 1_572_864),
            ("1 GB", 1_000_000_000),
        ] {
            assert_eq!(bytes(&text(written)), Ok(size), "{written}");
        }
        assert_eq!(
            ["25 %", "0.25", "25e-2"].map(|written| rate(&text(written))),
            [Ok(0.25), Ok(0.25), Ok(0.25)]
        );
        assert_eq!(statuses(&text("429, 5xx, 400-403")), Ok(vec![429..=429, 500..=599, 400..=403]));
        let five_a_minute = Quota { count: 5, period: Duration::from_secs(60) };
        assert_eq!(quota(&text("5 / min")), Ok(Some(five_a_minute)));
    }

    #[test]
    fn a_duration_from_code_keeps_its_nanoseconds() {
        let given = Duration::new(86_400, 1);
        assert_eq!(duration(&text(&Value::duration_text(given))), Ok(given));
    }
}
