//! Any text as a message and as an error, through the reading of its title and its masking.
#![no_main]

mod common;

libfuzzer_sys::fuzz_target!(|input: &str| {
    let sent = common::envelopes(|| tracing::error!(error = input, "{input}"));
    let [lines] = &sent[..] else { panic!("the event was lost") };
    let exceptions = lines[2]["exception"]["values"].as_array().unwrap();
    let parts = lines[2]["fingerprint"].as_array().unwrap();
    assert_eq!(parts.len(), 2 + exceptions.len(), "the target, the message and each exception");
    assert!(parts.iter().all(|part| part.as_str().is_some_and(|part| part.len() < 512)));
});
