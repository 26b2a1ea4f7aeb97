//! Any text as a field, alone and around secrets that must not be sent.
#![no_main]

mod common;

const SECRET: &str = "Zq7plantedW9x";

libfuzzer_sys::fuzz_target!(|input: &str| {
    // The fuzzer learns the secret from the comparison below.
    if input.contains("planted") {
        return;
    }
    let named = format!("password={SECRET} {input}");
    let shaped = format!("{} eyJhbGciOiJub25lIn0.{SECRET}.c2ln", input.replace('\x1b', ""));
    let sent = common::envelopes(|| tracing::error!(input, named, shaped, "failed"));
    let [lines] = &sent[..] else { panic!("the event was lost") };
    assert!(!lines[2].to_string().contains(SECRET));
});
