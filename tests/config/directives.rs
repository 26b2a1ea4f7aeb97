//! Where directives are kinder, or stricter, than `EnvFilter`.

use std::fmt;

use tracing::{debug, field, info, info_span};
use tracing_sentry_router::{Builder, Router};

use crate::observe::{Sent, dsn, refusal};

fn filtered(directives: &str) -> Builder {
    Router::builder().fallback(dsn("app")).filter(directives).event_filter("trace")
}

#[test]
fn spaces_a_last_comma_new_lines_case_and_hyphens_read_as_clean() {
    for directives in [
        "info,my_crate=debug",
        "info, my_crate=debug,",
        " INFO ,, my-crate = Debug ",
        "info\r\nmy_crate=debug\r\n",
        "\"info,my_crate=debug\"",
    ] {
        let sent = Sent::by(filtered(directives), || {
            debug!(target: "my_crate::db", "wanted");
            debug!(target: "other", "unwanted");
            info!(target: "other", "usual");
        });
        assert_eq!(sent.errors(), ["app: usual", "app: wanted"], "{directives:?}");
    }
}

#[test]
fn a_directive_may_name_several_fields_and_have_braces_in_a_value() {
    let sent = Sent::by(filtered(r"[job{id = 1, kind=^m\w{1,3}}]=debug"), || {
        info_span!("job", id = 1, kind = "mail").in_scope(|| debug!("both"));
        info_span!("job", id = 2, kind = "mail").in_scope(|| debug!("other id"));
        info_span!("job", id = 1, kind = "mailing").in_scope(|| debug!("other kind"));
    });
    assert_eq!(sent.errors(), ["app: both"]);
}

#[test]
fn a_value_recorded_inside_its_span_counts_at_once() {
    let sent = Sent::by(filtered("[job{id=1}]=debug"), || {
        let job = info_span!("job", id = field::Empty).entered();
        debug!("before");
        job.record("id", 1);
        debug!("after");
    });
    assert_eq!(sent.errors(), ["app: after"]);
}

#[test]
fn an_endless_value_matches_no_directive() {
    struct Endless;
    impl fmt::Debug for Endless {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            loop {
                f.write_str("aaaaaaaa")?;
            }
        }
    }
    let sent = Sent::by(filtered("[job{data=a+}]=debug"), || {
        info_span!("job", data = ?Endless).in_scope(|| debug!("endless"));
        info_span!("job", data = %"aaaa").in_scope(|| debug!("short"));
    });
    assert_eq!(sent.errors(), ["app: short"]);
}

#[test]
fn a_crate_named_nearly_like_a_level_can_still_be_a_target() {
    let sent = Sent::by(filtered("warp,infos=trace"), || {
        debug!(target: "warp", "warp");
        debug!(target: "infos", "infos");
        info!(target: "other", "other");
    });
    assert_eq!(sent.errors(), ["app: infos", "app: warp"]);
}

#[test]
fn a_directive_that_could_never_match_is_refused_with_the_fix() {
    for (directive, cause) in [
        ("inof", "there is no such level; write `info`, or `inof=trace` if it is a target"),
        ("WARNING", "there is no such level; write `warn`, or `WARNING=trace` if it is a target"),
        ("true", "there is no such level; write `info`, or `true=trace` if it is a target"),
        ("9", "`9` is not a level; write one of error, warn, info, debug, trace, off"),
        ("db=degub", "`degub` is not a level; write one of error, warn, info, debug, trace, off"),
        ("db=fatal", "`fatal` is not a level; write `error`"),
        ("db:debug", "a `:` comes before the level; write `target=level`"),
        ("info db=debug", "the target has a space or a `;` in it; put a comma between directives"),
        ("a=info;b=warn", "`info;b=warn` is not a level; put a comma between directives"),
        (
            "acme_*=debug",
            "a `*` matches nothing; leave it out, as a target matches all that start with it",
        ),
        ("=debug", "nothing comes before the `=`; name a target, or write the level alone"),
        ("db[query=debug", "a `[` is not closed; add a `]`"),
        ("db[]=debug", "the `[]` is empty; name a span, or leave it out"),
        ("[query{id]=debug", "a `{` is not closed; add a `}` before the `]`"),
        ("[query]debug", "text follows the `]`; write `target[span]=level`"),
        ("[query=1]", "the span's name has a stray character; write `[span{field=value}]`"),
    ] {
        let expected = format!("`filter`: in the directive `{directive}`, {cause}");
        assert_eq!(refusal(filtered(&format!("error,{directive}"))), expected);
    }
}
