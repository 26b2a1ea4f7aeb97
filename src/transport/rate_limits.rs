//! The server's rate limits: reads them from answers, and holds them for one DSN.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use once_cell::race::OnceBox;

use super::exchange::Response;
use super::outcomes::CATEGORIES;
use crate::protocol::outcome::Category;

const DEFAULT_LIMIT: Duration = Duration::from_secs(60);
/// A stray header must not silence a project for good.
const LONGEST_LIMIT: Duration = Duration::from_secs(24 * 60 * 60);

/// A point on the monotonic clock that fits in an atomic. It is never zero.
pub(super) type Millis = u64;

pub(super) fn now() -> Millis {
    static START: OnceBox<Instant> = OnceBox::new();
    START.get_or_init(|| Box::new(Instant::now())).elapsed().as_millis() as u64 + 1
}

/// The time at which each category may be sent again, or zero if it has no limit.
#[derive(Default)]
pub(super) struct RateLimits {
    categories: [AtomicU64; CATEGORIES],
    /// Only a limit on everything holds client reports back.
    reports: AtomicU64,
}

impl RateLimits {
    #[inline]
    pub(super) fn blocks(&self, category: Category) -> bool {
        is_in_force(&self.categories[category as usize])
    }

    /// Only an item's first category decides: a limit on spans does not stop a transaction.
    pub(super) fn blocks_item(&self, quantities: &[(Category, u64)]) -> bool {
        quantities.first().is_some_and(|&(category, _)| self.blocks(category))
    }

    pub(super) fn blocks_reports(&self) -> bool {
        is_in_force(&self.reports)
    }

    /// Blocks one category, or everything, and returns when that ends.
    pub(super) fn block(&self, category: Option<Category>, duration: Duration) -> Millis {
        let until = now() + duration.as_millis() as u64;
        let extend = |expiry: &AtomicU64| _ = expiry.fetch_max(until, Relaxed);
        match category {
            Some(category) => extend(&self.categories[category as usize]),
            None => self.categories.iter().chain([&self.reports]).for_each(extend),
        }
        until
    }
}

#[inline]
fn is_in_force(expiry: &AtomicU64) -> bool {
    let until = expiry.load(Relaxed);
    if until == 0 {
        return false;
    }
    // Clearing an old limit spares later calls the clock. If that fails, a new one has just come.
    now() < until || expiry.compare_exchange(until, 0, Relaxed, Relaxed).is_err_and(|new| new != 0)
}

/// A category that must not be sent, and for how long. No category means all of them.
pub(super) type RateLimit = (Option<Category>, Duration);

/// Reads the limits that an answer sets.
pub(super) fn read(response: &Response) -> Vec<RateLimit> {
    let mut limits = Vec::new();
    let mut has_entry = false;
    for entry in response.rate_limits.as_deref().unwrap_or_default().split(',') {
        let mut fields = entry.split(':').map(str::trim);
        let Some(duration) = fields.next().and_then(seconds) else { continue };
        let Some(names) = fields.next() else { continue };
        has_entry = true;
        if names.is_empty() {
            limits.push((None, duration));
        }
        let categories = names.split(';').filter_map(|name| blocked_by(name.trim()));
        limits.extend(categories.map(|category| (Some(category), duration)));
    }
    if !has_entry && response.status == 429 {
        let duration = response.retry_after.as_deref().and_then(retry_after);
        limits.push((None, duration.unwrap_or(DEFAULT_LIMIT)));
    }
    limits
}

/// The category of the items that a limit of this name stops.
fn blocked_by(name: &str) -> Option<Category> {
    match name {
        "default" => Some(Category::Error),
        "log_byte" => Some(Category::LogItem),
        "trace_metric_byte" => Some(Category::TraceMetric),
        "profile_backend" => Some(Category::Profile),
        "attachment_item" => Some(Category::Attachment),
        _ => Category::from_name(name),
    }
}

fn seconds(text: &str) -> Option<Duration> {
    let is_number = text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    let seconds: f64 = text.parse().ok().filter(|_| is_number)?;
    Some(Duration::from_secs_f64(seconds.min(LONGEST_LIMIT.as_secs_f64())))
}

fn retry_after(text: &str) -> Option<Duration> {
    seconds(text.trim()).or_else(|| {
        let date = httpdate::parse_http_date(text.trim()).ok()?;
        Some(date.duration_since(SystemTime::now()).unwrap_or_default().min(LONGEST_LIMIT))
    })
}
