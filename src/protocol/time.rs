//! Points in time, as Sentry writes them.

use std::time::Duration;

use super::json::ToJson;

/// Microseconds since the Unix epoch. Whole numbers keep their order when written as decimals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Timestamp(pub(crate) u64);

impl Timestamp {
    #[inline]
    pub(crate) fn now() -> Self {
        Self(crate::sys::clock::unix_micros())
    }

    #[inline]
    pub(crate) fn plus(self, duration: Duration) -> Self {
        let whole = duration.as_secs().saturating_mul(1_000_000);
        Self(self.0.saturating_add(whole).saturating_add(duration.subsec_micros().into()))
    }

    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }

    pub(crate) fn rfc3339(self) -> String {
        let (seconds, micros) = (self.0 / 1_000_000, self.0 % 1_000_000);
        let (year, month, day) = civil_date(seconds / 86_400);
        let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
        format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{micros:06}Z")
    }
}

/// Counts in 400-year eras that start on 1 March, so that a leap day ends its year.
fn civil_date(days_since_epoch: u64) -> (u64, u64, u64) {
    let days = days_since_epoch + 719_468;
    let (era, of_era) = (days / 146_097, days % 146_097);
    let year = (of_era - of_era / 1460 + of_era / 36_524 - of_era / 146_096) / 365;
    let of_year = of_era - (365 * year + year / 4 - year / 100);
    let from_march = (5 * of_year + 2) / 153;
    let day = of_year - (153 * from_march + 2) / 5 + 1;
    let month = (from_march + 2) % 12 + 1;
    (era * 400 + year + u64::from(month <= 2), month, day)
}

impl ToJson for Timestamp {
    fn write_json(&self, out: &mut Vec<u8>) {
        (self.0 / 1_000_000).write_json(out);
        // The leading 1 keeps the fraction's zeros, and becomes the point.
        let point = out.len();
        (1_000_000 + self.0 % 1_000_000).write_json(out);
        out[point] = b'.';
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_follow_the_gregorian_calendar() {
        for (seconds, expected) in [
            (0, "1970-01-01T00:00:00.000007Z"),
            (951_868_799, "2000-02-29T23:59:59.000007Z"),
            (1_800_000_000, "2027-01-15T08:00:00.000007Z"),
            (4_107_542_400, "2100-03-01T00:00:00.000007Z"),
        ] {
            assert_eq!(Timestamp(seconds * 1_000_000 + 7).rfc3339(), expected);
        }
    }
}
