//! What holds for every text, tried on seeded random ones.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use serde_json::json;
use test_support::FakeSentry;
use tracing_sentry_router::set_context;

use crate::common::{app, only, run};
use crate::texts::{events, scrubbed};

fn samples<T>(count: usize, strategy: impl Strategy<Value = T>) -> Vec<T> {
    let mut runner = TestRunner::deterministic();
    (0..count).map(|_| strategy.new_tree(&mut runner).unwrap().current()).collect()
}

/// Words and values such as errors have, in any order.
fn sentence() -> impl Strategy<Value = String> {
    let fixed = select(
        &[
            "cannot",
            "open",
            "status 404",
            "column \"total\"",
            "s3",
            "utf-8",
            "12 MiB",
            "3 rows",
            "token",
            "Mon, 02 Feb 2026",
            "[::1]:80",
            "/srv/a b.txt",
            "https://a.example.com/b?c=d",
            "[1, 2]",
            "(os error 2)",
            "'two words'",
            "Some(7)",
            "Fault { id: 7 }",
            "订单7失败",
            "can't",
            "user=ada",
        ][..],
    );
    let word =
        prop_oneof![3 => fixed.prop_map(str::to_owned), 1 => "[a-z]{2,8}|[0-9]{1,9}|[0-9a-f]{32}"];
    let piece = (word, select(&[" ", ", ", ": "][..])).prop_map(|(word, gap)| word + gap);
    prop::collection::vec(piece, 1..8).prop_map(|pieces| format!("failed {}here", pieces.concat()))
}

#[test]
fn masking_is_idempotent() {
    let masked = |texts: &[String]| -> Vec<String> {
        events(texts)
            .iter()
            .map(|event| event["fingerprint"][1].as_str().unwrap().to_owned())
            .collect()
    };
    let texts = samples(150, sentence());
    let once = masked(&texts);
    for ((text, once), twice) in texts.iter().zip(&once).zip(masked(&once)) {
        assert_eq!(*once, twice, "{text}");
    }
}

#[test]
fn a_planted_secret_never_survives() {
    let name = select(&["password", "db_password", "apiKey", "X-Auth-Token", "CLIENT_SECRET"][..]);
    let form = select(
        &[
            "NAME=VALUE",
            "NAME: VALUE",
            "NAME = 'VALUE'",
            "--NAME VALUE",
            "/a?b=c&NAME=VALUE",
            "{\"NAME\":\"VALUE\"}",
            "A {\n    NAME: Some(\n        \"VALUE\",\n    ),\n}",
            "[(\"NAME\", \"VALUE\")]",
            "redis://:VALUE@cache",
            "Authorization: Bearer VALUE",
            "eyJhbGciOiJIUzI1NiJ9.VALUE.c2ln",
            "IDENTIFIED BY 'VALUE'",
        ][..],
    );
    let secret = "[a-zA-Z]{4}[0-9][a-zA-Z0-9_-]{6,24}[a-z]";
    let cases = samples(150, (sentence(), form, name, secret, sentence(), 0..3_usize));
    let planted = cases.iter().map(|(before, form, name, secret, after, escapes)| {
        let text =
            format!("{before} {} {after}", form.replace("NAME", name).replace("VALUE", secret));
        // An error's text is often a string inside another's `Debug` output.
        let escapes = if form.contains('\n') { (*escapes).min(1) } else { *escapes };
        (0..escapes).fold(text, |text, _| format!("Outer({text:?})"))
    });
    let planted: Vec<String> = planted.collect();
    let as_errors: Vec<String> = planted.iter().map(|text| format!("?{text}")).collect();
    for ((case, field), event) in cases.iter().zip(scrubbed(&planted)).zip(events(&as_errors)) {
        assert!(!field.contains(&case.3), "{field}");
        assert!(!event.to_string().contains(&case.3), "{}", event["exception"]);
    }
}

#[test]
fn no_mix_of_signs_loses_an_event() {
    let piece = select(
        &[
            "token",
            "password",
            "cookie",
            "Bearer ",
            "--",
            "-p",
            "mysql ",
            "=",
            ":",
            " ",
            "\"",
            "'",
            "\\",
            "\n",
            "(",
            ")",
            "[",
            "]",
            "{",
            "}",
            ",",
            ";",
            "&",
            "?",
            "%3D",
            "://",
            "@",
            "/",
            ".",
            "é",
            "订",
            "「",
            "`",
            "Some(",
            "A",
            "4242",
            "VALUES",
            "\x1b[",
            "(os error ",
            "\n\nCaused by:\n",
            "<",
            ">",
        ][..],
    );
    let text = (select(&["", "?", "?A("][..]), prop::collection::vec(piece, 1..14));
    let texts = samples(200, text.prop_map(|(start, pieces)| start.to_owned() + &pieces.concat()));
    assert!(events(&texts).iter().all(|event| event["fingerprint"].is_array()));
}

/// A scan that went back over the text for each piece would not end before the flush gives up.
#[test]
fn a_megabyte_of_one_hostile_piece_is_scrubbed() {
    for piece in ["secret: b ", "key=", "a://b:c/", "\\", "(a) values ('"] {
        let sentry = FakeSentry::start();
        run(app(&sentry), || {
            set_context("data", json!({ "text": piece.repeat((1 << 20) / piece.len()) }));
            tracing::error!("failed");
        });
        assert!(only(sentry.project("app").errors())["contexts"]["data"]["text"].is_string());
    }
}
