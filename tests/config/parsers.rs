//! Properties of the DSN, routes-string and directive parsers.

use proptest::prelude::*;
use proptest::sample::select;
use tracing_sentry_router::Router;

use crate::observe::{KEY, dsn, errors_from, seeded};

/// Valid text with pieces of syntax put in, or over, at random places.
fn damaged(valid: String) -> impl Strategy<Value = String> {
    let pieces = select(
        &[
            "", " ", "\n", ",", "=", "|", "@", ":", "/", "://", "[", "]", "{", "}", "\"", "\\",
            "*", "é", "\0",
        ][..],
    );
    prop::collection::vec((any::<prop::sample::Index>(), 0..4_usize, pieces), 1..4).prop_map(
        move |edits| {
            let mut chars: Vec<char> = valid.chars().collect();
            for (at, removed, piece) in edits {
                let at = at.index(chars.len());
                chars.splice(at..chars.len().min(at + removed), piece.chars());
            }
            chars.into_iter().collect()
        },
    )
}

fn assert_one_line_without_the_key(message: &str) {
    assert!(!message.contains(KEY) && !message.contains(char::is_control), "{message:?}");
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn a_dsn_gives_the_url_that_the_official_parser_gives(
        text in "https?://[0-9a-f]{32}(:[0-9a-f]{0,8})?@([a-z][a-z0-9]{0,8}\\.invalid|\\[2001:db8::1\\])(:(80|443|9000))?(/[a-z]{1,5}){0,2}/[1-9][0-9]{0,15}",
        (before, after) in select(&[("", ""), ("\"", "\""), (" '", "/'\r\n"), ("\u{feff}", "/\n"), ("“", "”")][..]),
    ) {
        let official: sentry_types::Dsn = text.parse().unwrap();
        let builder = Router::builder().fallback(format!("{before}{text}{after}"));

        let sent = errors_from(builder, &["main"]).items("event");

        prop_assert_eq!(&sent[0].0, &official.envelope_api_url().to_string());
    }

    #[test]
    fn a_routes_string_sends_each_target_to_its_own_dsn(
        targets in prop::collection::btree_set("[a-e]{1,3}(::[a-e]{1,3})?", 1..6),
        separator in select(&[",", ", ", " ,\n", "\r\n"][..]),
        equals in select(&["=", " = "][..]),
    ) {
        let text: String = targets.iter().enumerate().map(|(n, target)| format!("{target}{equals}{}{separator}", dsn(&n.to_string()))).collect();

        let router: Router = text.parse().unwrap();

        for target in &targets {
            let explanation = router.explain(target, tracing::Level::ERROR);
            prop_assert_eq!(explanation.route(), Some(target.as_str()));
        }
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn damaged_routes_never_panic_or_show_the_key(text in damaged(format!("a={0}|{0},b::*=off,{0}", dsn("1")))) {
        match text.parse::<Router>() {
            Ok(router) => assert!(!format!("{router:?}").contains(KEY)),
            Err(error) => assert_one_line_without_the_key(&error.to_string()),
        }
    }

    #[test]
    fn damaged_directives_never_panic_and_a_refusal_names_the_option(
        text in damaged("info,db::pool=debug,[job{id=7}]=trace,db[query{user=b.*}]".to_owned()),
    ) {
        if let Err(error) = Router::builder().filter(text).build() {
            assert_one_line_without_the_key(&error.to_string());
            prop_assert!(error.to_string().starts_with("`filter`: "));
        }
    }
}
