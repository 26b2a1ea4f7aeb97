use serde_json::{Value, json};
use test_support::{FakeSentry, child_command, is_child};
use tracing::{error, info, info_span, instrument};
use tracing_sentry_router::{Builder, Route, TraceLifecycle, set_context};

use crate::common::{app, only, run, trace};

const FILTERED: &str = "[Filtered]";

/// What becomes of `data` when it is a context.
fn scrubbed(configure: impl FnOnce(Builder) -> Builder, data: Value) -> Value {
    let sentry = FakeSentry::start();
    run(configure(app(&sentry)), || (set_context("data", data), error!("failed")).1);
    only(sentry.project("app").errors())["contexts"]["data"].clone()
}

fn filtered_keys(configure: impl FnOnce(Builder) -> Builder, keys: &[&str]) -> Vec<String> {
    let data = scrubbed(configure, keys.iter().map(|key| (*key, "value")).collect());
    keys.iter().filter(|key| data[**key] == FILTERED).map(|key| (*key).to_owned()).collect()
}

#[test]
fn a_password_argument_is_filtered_in_errors_spans_breadcrumbs_and_logs() {
    #[instrument]
    fn log_in(name: &str, password: &str) {
        info!(password, tags.api_key = password, "checking");
        error!("refused");
    }
    for lifecycle in [TraceLifecycle::Static, TraceLifecycle::Stream] {
        let sentry = FakeSentry::start();
        run(
            app(&sentry).traces_sample_rate(1.0).trace_lifecycle(lifecycle).log_filter("info"),
            || log_in("ada", "hunter2"),
        );
        let inbox = sentry.project("app");
        let error = only(inbox.errors());
        assert_eq!(error["extra"], json!({ "name": "ada", "password": FILTERED }));
        assert_eq!(error["breadcrumbs"]["values"][0]["data"]["password"], FILTERED);
        assert_eq!(inbox.batched("log")[1]["attributes"]["password"]["value"], FILTERED);
        match lifecycle {
            TraceLifecycle::Static => {
                assert_eq!(trace(&only(inbox.transactions()))["data"]["password"], FILTERED)
            }
            _ => {
                assert_eq!(only(inbox.batched("span"))["attributes"]["password"]["value"], FILTERED)
            }
        }
        assert!(inbox.requests.iter().all(|request| !request.envelope.mentions("hunter2")));
    }
}

#[test]
fn secret_keys_are_known_in_any_spelling_and_innocent_ones_are_left_alone() {
    let secret = [
        "Password",
        "db_password",
        "user.passwd",
        "accessToken",
        "X-API-Key",
        "apikey",
        "AWS_SECRET_ACCESS_KEY",
        "JWTToken",
        "Set-Cookie",
        "auth",
    ];
    let innocent = [
        "author",
        "cache_key",
        "key",
        "token_count",
        "tokenizer",
        "secretary",
        "authority",
        "obsession",
        "password_policy",
        "",
    ];
    assert_eq!(filtered_keys(|builder| builder, &[secret, innocent].concat()), secret);
}

#[test]
fn the_denylist_can_be_extended_or_replaced() {
    let keys = ["password", "customer_iban", "remote_addr"];
    assert_eq!(filtered_keys(|builder| builder.extra_scrub_keys(["IBAN"]), &keys), keys);
    assert_eq!(filtered_keys(|builder| builder.scrub_keys(["iban"]), &keys), keys[1..]);
    assert_eq!(filtered_keys(|builder| builder.send_default_pii(true), &keys), keys[..1]);
}

#[test]
fn secrets_are_found_inside_structures_debug_output_json_and_urls() {
    #[derive(Debug)]
    #[expect(dead_code, reason = "read by `Debug` alone")]
    struct Login {
        author: &'static str,
        password: &'static str,
        token: Option<&'static str>,
        secret: [u8; 2],
        jwt: Option<u8>,
    }
    let login = Login {
        author: "ada",
        password: "hun\"ter, 2",
        token: Some("abc"),
        secret: [1, 2],
        jwt: None,
    };
    let cases = [
        (json!({ "list": [{ "token": 7, "size": 1 }] }), json!({ "list": [{ "token": FILTERED, "size": 1 }] })),
        (format!("{login:?}").into(), r#"Login { author: "ada", password: "[Filtered]", token: Some("[Filtered]"), secret: [Filtered], jwt: None }"#.into()),
        (r#"{"user":"ada","api_key":"abc"}"#.into(), r#"{"user":"ada","api_key":"[Filtered]"}"#.into()),
        (r#"Body("{\"token\":\"abc\",\"n\":1}")"#.into(), r#"Body("{\"token\":\"[Filtered]\",\"n\":1}")"#.into()),
        ("GET /a?token=abc&page=2".into(), "GET /a?token=[Filtered]&page=2".into()),
        ("authorization=Bearer eyJ.x sent".into(), "authorization=[Filtered] sent".into()),
        ("Authorization: Basic dTpw\nHost: a".into(), "Authorization: [Filtered]\nHost: a".into()),
        ("postgres://app:hunter2@db/shop".into(), "postgres://app:[Filtered]@db/shop".into()),
        ("invalid token: expired in app::auth::token::check".into(), "invalid token: expired in app::auth::token::check".into()),
    ];
    for (given, expected) in cases {
        assert_eq!(scrubbed(|builder| builder, json!({ "item": given }))["item"], expected);
    }
}

#[test]
fn patterns_apply_to_every_text_and_to_what_hooks_add() {
    let sentry = FakeSentry::start();
    let builder = app(&sentry)
        .scrub_values([r"regex:\b\d{16}\b"])
        .traces_sample_rate(1.0)
        .log_filter("info")
        .before_send(|mut event, _| {
            event.extra_mut().insert("added".into(), "4242424242424242".into());
            Some(event)
        });
    run(builder, || {
        let card = 4_242_424_242_424_242_u64;
        let _request =
            info_span!("pay", sentry.name = format!("pay {card}"), card, tags.card = card)
                .entered();
        info!("charging {card}");
        error!(error = %format_args!("card {card} declined"), sentry.fingerprint = card, "failed for {card}");
    });
    let inbox = sentry.project("app");
    assert_eq!(inbox.messages(), ["failed for [Filtered]"]);
    assert_eq!(inbox.requests.len(), 3);
    for request in inbox.requests {
        let text = String::from_utf8(request.envelope.bytes).unwrap();
        assert!(!text.contains("4242424242424242"), "{text}");
    }
}

#[test]
fn a_routes_own_secrets_stay_filtered_when_its_context_reaches_another_project() {
    let sentry = FakeSentry::start();
    let billing = Route::new(sentry.dsn("billing"))
        .extra_scrub_keys(["iban"])
        .scrub_values([r"regex:pin \d+"]);
    run(app(&sentry).route("billing", billing), || {
        let _charge =
            info_span!(target: "billing", "charge", iban = "DE02", note = "pin 1234").entered();
        info!(target: "billing", iban = "DE02", account = ?json!({ "iban": "DE02" }).to_string(), "with pin 1234");
        error!("in a callback");
    });
    let error = only(sentry.project("app").errors());
    assert_eq!(error["extra"], json!({ "iban": FILTERED, "note": FILTERED }));
    let trail = error["breadcrumbs"]["values"][0]["data"].to_string()
        + error["breadcrumbs"]["values"][0]["message"].as_str().unwrap();
    assert!(!trail.contains("DE02") && !trail.contains("1234"), "{trail}");
}

#[test]
fn plural_and_variant_names_are_secret_but_flags_and_counts_are_not() {
    let sentry = FakeSentry::start();
    run(app(&sentry), || {
        error!(
            api_keys = ?["a", "b"],
            secret_b64 = "YQ==",
            password2 = "a",
            pan = 4_111_111_111_111_111_u64,
            has_token = true,
            max_tokens = 400,
            sessions = 3,
            "\x1b[31mfailed\x1b[0m"
        );
    });
    let error = only(sentry.project("app").errors());
    let expected = json!({
        "api_keys": FILTERED, "secret_b64": FILTERED, "password2": FILTERED, "pan": FILTERED,
        "has_token": true, "max_tokens": 400, "sessions": 3,
    });
    assert_eq!((&error["extra"], &error["logentry"]["formatted"]), (&expected, &json!("failed")));
}

#[test]
fn a_replaced_denylist_also_holds_inside_texts() {
    let data = json!({ "text": "GET /a?token=1&key=2&iban=3 password: x9" });
    assert_eq!(
        scrubbed(|builder| builder.scrub_keys(["iban"]), data)["text"],
        "GET /a?token=1&key=2&iban=[Filtered] password: x9"
    );
}

#[test]
fn a_list_of_pairs_is_scrubbed_as_a_map_is() {
    let data = json!({ "headers": [["cookie", "a=b"], ["host", "shop"]] });
    assert_eq!(
        scrubbed(|builder| builder, data)["headers"],
        json!([["cookie", FILTERED], ["host", "shop"]])
    );
}

#[test]
#[cfg(target_os = "linux")]
fn frames_do_not_give_away_the_home_folder() {
    if !is_child() {
        let output = child_command().env("HOME", env!("CARGO_MANIFEST_DIR")).output().unwrap();
        return assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
    }
    let sentry = FakeSentry::start();
    run(app(&sentry), || error!("failed"));
    let sent = only(sentry.project("app").errors()).to_string();
    assert!(
        sent.contains("\"~/") && !sent.contains(&format!("\"{}/", std::env::var("HOME").unwrap())),
        "{sent}"
    );
}
