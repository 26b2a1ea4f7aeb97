//! Every fault at once, from many threads: captured = delivered + dropped, project by project.
//!
//! `FAULT_SEEDS=200 cargo test --test delivery faults` runs more seeds.

use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use test_support::{FakeSentry, PATIENCE, Reply, Request};
use tracing_sentry_router::{Category, Reason, Route, Router};

use crate::harness::*;

const PROJECTS: [&str; 3] = ["billing", "search", "shop"];
const THREADS: u64 = 6;
const ROUNDS: u64 = 25;
/// What one round captures in each project.
const CAPTURED: [(Category, u64); 4] =
    [(Category::Error, 1), (Category::Transaction, 1), (Category::Span, 2), (Category::LogItem, 1)];

/// The server's own books.
#[derive(Default)]
struct Books {
    requests: u64,
    is_healed: bool,
    /// A reply that came too late for the client makes it send the same items again.
    seen: HashSet<Vec<u8>>,
    delivered: HashMap<(String, Category), u64>,
    answered_429: HashMap<(String, Category), u64>,
    reported: HashMap<(String, String), u64>,
    strays: Vec<String>,
}

impl Books {
    fn answer(&mut self, seed: u64, request: &Request) -> Reply {
        self.requests += 1;
        let mut hasher = DefaultHasher::new();
        (seed, self.requests).hash(&mut hasher);
        let draw = if self.is_healed { 199 } else { hasher.finish() % 200 };
        let (reply, code) = match draw {
            0 => (Reply::Silence, 0),
            1..=14 => (Reply::Reset, 0),
            15..=20 => (Reply::Hangup, 0),
            21..=26 => (Reply::Raw(hasher.finish().to_le_bytes().repeat(9)), 0),
            27..=29 => {
                (Reply::Endless(b"HTTP/1.1 200 OK\r\n".to_vec(), b"More: yes\r\n".to_vec()), 0)
            }
            30..=33 => (Reply::Endless(b"HTTP/1.1 200 OK\r\n\r\n".to_vec(), vec![b'x'; 999]), 200),
            34..=36 => (limit(429, "0.003:error;log_item:key"), 429),
            37..=38 => (Reply::Status(429, vec![("Retry-After", "0.002".to_owned())]), 429),
            39..=41 => (limit(200, "0.003:transaction;span:project"), 200),
            42..=61 => (status([413, 500, 502, 503][draw as usize % 4]), 0),
            _ => (Reply::OK, 200),
        };
        self.record(request, code);
        reply
    }

    fn record(&mut self, request: &Request, code: u16) {
        let project = &request.project;
        let text = String::from_utf8_lossy(&request.envelope.bytes);
        let is_stray = |other: &&str| other != project && text.contains(&format!("mark-{other}"));
        self.strays.extend(PROJECTS.iter().copied().find(is_stray).map(|_| text.to_string()));
        for item in &request.envelope.items {
            let book = match code {
                200 if self.seen.insert(item.payload.clone()) => &mut self.delivered,
                429 => &mut self.answered_429,
                _ => continue,
            };
            let payload = item.json();
            let length = |key: &str| payload[key].as_array().map_or(0, Vec::len) as u64;
            let mut count =
                |category, n| *book.entry((project.clone(), category)).or_default() += n;
            match item.header["type"].as_str().unwrap() {
                "event" => count(Category::Error, 1),
                "log" => count(Category::LogItem, length("items")),
                "transaction" => {
                    count(Category::Transaction, 1);
                    count(Category::Span, 1 + length("spans"));
                }
                _ if code == 200 => {
                    for entry in payload["discarded_events"].as_array().unwrap() {
                        let key = (project.clone(), entry["category"].as_str().unwrap().to_owned());
                        *self.reported.entry(key).or_default() +=
                            entry["quantity"].as_u64().unwrap();
                    }
                }
                _ => {}
            }
        }
    }
}

macro_rules! request_in {
    ($project:literal, $round:expr) => {{
        let mark = concat!("mark-", $project);
        let _request = tracing::info_span!(target: $project, "request", mark).entered();
        drop(tracing::info_span!(target: $project, "step"));
        tracing::info!(target: concat!($project, "::log"), "{mark} {}", $round);
        tracing::error!(target: $project, "{mark} {}", $round);
    }};
}

fn run_seed(seed: u64) {
    let books = Arc::new(Mutex::new(Books::default()));
    let server_books = books.clone();
    let sentry =
        FakeSentry::replying(move |request| server_books.lock().unwrap().answer(seed, request));
    let spool = tempfile::tempdir().unwrap();
    let route =
        |project| Route::new(sentry.dsn(project)).log_filter(format!("off,{project}::log=info"));
    let router = Router::builder()
        .route("billing", route("billing").max_retries(1))
        .route("search", route("search").max_queue_bytes(48 * 1024).retry_gateway_errors(true))
        .route(
            "shop",
            route("shop").max_queue_bytes(96 * 1024).max_retries(0).spool_dir(spool.path()),
        )
        .traces_sample_rate(1.0)
        .attach_stacktrace(false)
        .request_timeout(Duration::from_secs(2))
        .build()
        .unwrap();

    let work = || {
        for round in 0..ROUNDS {
            request_in!("billing", round);
            request_in!("search", round);
            request_in!("shop", round);
            router.flush(Duration::from_millis(20));
        }
    };
    std::thread::scope(|scope| (0..THREADS).for_each(|_| _ = scope.spawn(|| run(&router, work))));
    router.flush(PATIENCE);
    books.lock().unwrap().is_healed = true;
    std::thread::sleep(Duration::from_millis(10)); // The last limit runs out.
    assert!(router.flush(PATIENCE));

    let books = books.lock().unwrap();
    assert_eq!(books.strays, [""; 0], "seed {seed}");
    for project in PROJECTS {
        let stats = stats_of(&router, &sentry.dsn(project));
        for (category, each) in CAPTURED {
            let key = (project.to_owned(), category);
            let delivered = books.delivered.get(&key).copied().unwrap_or(0);
            let reported = books.reported.get(&(key.0.clone(), category.to_string()));
            let known_to_server =
                reported.unwrap_or(&0) + books.answered_429.get(&key).unwrap_or(&0);
            let context = format!("seed {seed}, {category} in {project}: {stats}");
            assert_eq!(delivered + stats.dropped(category), THREADS * ROUNDS * each, "{context}");
            assert_eq!(stats.sent(category), delivered, "{context}");
            assert_eq!(stats.dropped(category), known_to_server, "{context}");
            assert_eq!(stats.queued(category) + stats.spooled(category), 0, "{context}");
        }
        let refused = |category| stats.dropped_for(category, Reason::SendError);
        assert!(
            refused(Category::Error) + stats.dropped(Category::Transaction) > 0,
            "no fault hit: {stats}"
        );
    }
}

#[test]
fn everything_captured_is_delivered_or_counted_and_nothing_strays() {
    let seeds = std::env::var("FAULT_SEEDS").map_or(2, |seeds| seeds.parse().unwrap());
    (0..seeds).for_each(run_seed);
}
