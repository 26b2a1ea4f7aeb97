//! Measures one subject on one kind of work in a child process, and checks what it delivered.

use std::process::Command;

use test_support::{FakeSentry, Inbox};

use crate::sample::{Sample, take_turns};
use crate::work::{self, Sends, Work};

pub struct Figures {
    /// What the work measures itself, on the calling thread.
    pub cost: Sample,
    /// CPU nanoseconds of the whole process, per item sent.
    pub cpu: Sample,
    /// Body bytes on the wire, per item sent.
    pub bytes: Sample,
}

/// Each case is a subject and a kind of work.
pub fn measure<const N: usize>(cases: [(&str, &str); N]) -> [Figures; N] {
    take_turns(cases, |(subject, work)| once(subject, &work::named(work))).map(|rounds| {
        let [cost, cpu, bytes] = [0, 1, 2].map(|figure| Sample::of(&rounds, |it| it[figure]));
        Figures { cost, cpu, bytes }
    })
}

fn once(subject: &str, work: &Work) -> [f64; 3] {
    let receiver = FakeSentry::start();
    let program = std::env::current_exe().expect("the benchmark's path");
    let arguments = ["child", subject, work.name, &receiver.dsn("billing")];
    let output = Command::new(program).args(arguments).env_clear().output().expect("a child");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let printed = String::from_utf8_lossy(&output.stdout);
    let [cost, cpu] = [0, 1].map(|index| {
        printed.split_whitespace().nth(index).and_then(|n| n.parse().ok()).expect("two figures")
    });

    let inbox = receiver.project("billing");
    let has_client = !["floor", "without", "ours-off"].contains(&subject);
    // One batch more warms up.
    let items = if has_client { check(&inbox, work.sends, work.batches + 1) } else { 0 } as f64;
    let bytes: usize = inbox.requests.iter().map(|request| request.wire_bytes).sum();
    let timed_share = work.batches as f64 / (work.batches + 1) as f64;
    [cost, cpu / (items * timed_share), bytes as f64 / items]
}

/// Panics unless everything arrived whole, so that dropping never looks like speed.
fn check(inbox: &Inbox, sends: Sends, batches: usize) -> usize {
    let (transactions, errors) = (inbox.transactions(), inbox.errors());
    let expected = match sends {
        Sends::Nothing => (0, 0),
        Sends::Transactions(count, spans) => {
            assert!(
                transactions.iter().all(|it| it["spans"].as_array().map_or(0, Vec::len) == spans)
            );
            (count * batches, 0)
        }
        Sends::Errors(count) => {
            for error in &errors {
                assert_eq!(error["breadcrumbs"]["values"].as_array().map(Vec::len), Some(20));
                assert!(error.to_string().contains("descend"), "the stack is named");
            }
            (0, count * batches)
        }
    };
    assert_eq!((transactions.len(), errors.len()), expected, "transactions and errors delivered");
    expected.0 + expected.1
}

/// `child SUBJECT WORK DSN [BATCHES]`; the last is for running under a profiler.
pub fn run_child(arguments: &[String]) {
    let work = work::named(&arguments[1]);
    let flush = crate::subject::install(&arguments[0], &arguments[2], work.traces_sample_rate);
    let batch = || ((work.batch)(), flush()).0;
    batch();
    let start = process_cpu();
    let batches = arguments.get(3).map_or(work.batches, |count| count.parse().expect("a count"));
    let costs = (0..batches).map(|_| batch()).collect();
    println!("{} {}", Sample(costs).median(), process_cpu() - start);
    // SAFETY: it takes no pointer. An ordinary exit would send the spans that were left open.
    unsafe { libc::_exit(0) }
}

pub fn process_cpu() -> f64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is a valid place for the result.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    time.tv_sec as f64 * 1e9 + time.tv_nsec as f64
}
