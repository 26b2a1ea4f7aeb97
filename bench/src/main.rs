//! Runs the same work under a layer that does nothing, the official layer and ours.
//!
//! `cargo run --release --manifest-path bench/Cargo.toml [SECTION...]` prints Markdown tables.
//! Each figure comes from a child process with a global subscriber, which sends to this process.

mod footprint;
mod load;
mod runner;
mod sample;
mod service;
mod service_tables;
mod subject;
mod tables;
mod work;
mod yardsticks;

const SECTIONS: [(&str, fn()); 11] = [
    ("service", service_tables::one_worker),
    ("workers", service_tables::two_workers),
    ("service-growth", service_tables::growth),
    ("calls", tables::calls),
    ("keeping", tables::keeping),
    ("unwanted", tables::unwanted),
    ("delivery", tables::delivery),
    ("growth", tables::growth),
    ("threads", tables::threads),
    ("set-up", tables::set_up),
    ("footprint", footprint::print),
];

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.split_first() {
        Some((mode, rest)) if mode == "child" => return runner::run_child(rest),
        Some((mode, rest)) if mode == "serve" => return service::serve(rest),
        _ => {}
    }
    let names = SECTIONS.map(|(name, _)| name);
    if let Some(unknown) = arguments.iter().find(|argument| !names.contains(&argument.as_str())) {
        eprintln!("there is no section `{unknown}`; name any of {names:?}, or none for all");
        std::process::exit(2);
    }
    for (name, print) in SECTIONS {
        if arguments.is_empty() || arguments.iter().any(|argument| argument == name) {
            print();
            println!();
        }
    }
}
