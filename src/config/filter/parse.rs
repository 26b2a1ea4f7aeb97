//! Parses one directive. What `EnvFilter` would accept and never match is refused here, because a
//! filter that silently matches nothing loses every error.

use tracing::level_filters::LevelFilter;

use super::directive::{Directive, FieldPattern, ValuePattern};
use crate::config::text::{QUOTES, bracketed_entry_len, entries, is_blank, nearest, quoted, trim};

const LEVELS: [&str; 6] = ["error", "warn", "info", "debug", "trace", "off"];
/// Other tools have these names for the levels.
const OTHER_LEVEL_NAMES: [(&str, &[&str]); 5] = [
    ("error", &["err", "fatal", "critical"]),
    ("warn", &["warning", "warnings"]),
    ("info", &["information", "notice", "true", "on", "yes"]),
    ("trace", &["all", "verbose"]),
    ("off", &["none", "false", "no"]),
];

pub(super) fn directive(text: &str) -> Result<Directive, String> {
    parts(text).map_err(|cause| format!("in the directive {}, {cause}", quoted(text)))
}

fn parts(text: &str) -> Result<Directive, String> {
    let (target, rest) = text.split_at(text.find(['[', '=']).unwrap_or(text.len()));
    let mut directive =
        Directive { target: String::new(), span: None, fields: vec![], level: LevelFilter::TRACE };
    if rest.is_empty() {
        if let Ok(level) = target.parse() {
            return Ok(Directive { level, ..directive });
        }
        refuse_mistyped_level(target)?;
    }
    directive.target = checked_target(trim(target))?;

    let rest = match rest.strip_prefix('[') {
        Some(rest) => {
            let (inside, after) = rest.rsplit_once(']').ok_or("a `[` is not closed; add a `]`")?;
            (directive.span, directive.fields) = span(trim(inside))?;
            trim(after)
        }
        None if directive.target.is_empty() => {
            let cause = "nothing comes before the `=`; name a target, or write the level alone";
            return Err(cause.into());
        }
        None => rest,
    };
    match rest.strip_prefix('=').map(trim) {
        Some("") => {}
        Some(name) => directive.level = level(name)?,
        None if rest.is_empty() => {}
        None => return Err("text follows the `]`; write `target[span]=level`".into()),
    }
    Ok(directive)
}

fn level(name: &str) -> Result<LevelFilter, String> {
    name.parse().map_err(|_| {
        let fix = match meant_level(name) {
            Some(level) => format!("write `{level}`"),
            None if name.contains('=') => "put a comma between directives".to_owned(),
            None => format!("write one of {}", LEVELS.join(", ")),
        };
        format!("{} is not a level; {fix}", quoted(name))
    })
}

/// Finds the level that a word which is not one was probably meant as.
pub(super) fn meant_level(word: &str) -> Option<&'static str> {
    let is_word = |name: &&str| name.eq_ignore_ascii_case(word);
    let synonym = OTHER_LEVEL_NAMES.iter().find(|(_, names)| names.iter().any(is_word));
    let near = nearest(word, LEVELS).filter(|&(_, mistakes)| mistakes <= 1);
    synonym.map(|&(level, _)| level).or(near.map(|(level, _)| level))
}

/// A word on its own is a target at `trace`, and turns every other target off.
fn refuse_mistyped_level(word: &str) -> Result<(), String> {
    if let Some((target, level)) = word.rsplit_once(':')
        && !target.ends_with(':')
        && LEVELS.iter().any(|name| name.eq_ignore_ascii_case(trim(level)))
    {
        return Err("a `:` comes before the level; write `target=level`".to_owned());
    }
    if word.bytes().all(|byte| byte.is_ascii_digit()) {
        return level(word).map(drop);
    }
    // `warp` is a much used crate, one letter from `warn`.
    match meant_level(word).filter(|_| word != "warp") {
        Some(level) => Err(format!(
            "there is no such level; write `{level}`, or {} if it is a target",
            quoted(&format!("{word}=trace"))
        )),
        None => Ok(()),
    }
}

fn checked_target(target: &str) -> Result<String, String> {
    let starts_well = |c: char| c.is_alphanumeric() || "-_:".contains(c);
    let is_stray = |c: char| c.is_control() || QUOTES.contains(&c) || "]{}()|@$\\,".contains(c);
    if target.contains('*') {
        Err("a `*` matches nothing; leave it out, as a target matches all that start with it"
            .into())
    } else if target.contains(|c| is_blank(c) || c == ';') {
        Err("the target has a space or a `;` in it; put a comma between directives".into())
    } else if target.contains(is_stray) || target.starts_with(|c| !starts_well(c)) {
        Err("the target has a stray character; write `target[span{field=value}]=level`".into())
    } else {
        Ok(target.replace('-', "_"))
    }
}

fn span(text: &str) -> Result<(Option<String>, Vec<FieldPattern>), String> {
    let (name, fields) = match text.split_once('{') {
        Some((name, fields)) => {
            let fields =
                fields.strip_suffix('}').ok_or("a `{` is not closed; add a `}` before the `]`")?;
            let fields: Vec<_> =
                entries(fields, bracketed_entry_len).map(field).collect::<Result<_, _>>()?;
            if fields.is_empty() {
                return Err("the `{}` is empty; name a field, or leave it out".into());
            }
            (trim(name), fields)
        }
        None if text.is_empty() => {
            return Err("the `[]` is empty; name a span, or leave it out".into());
        }
        None => (text, Vec::new()),
    };
    if name.contains(['[', ']', '}', '=', ',']) {
        return Err("the span's name has a stray character; write `[span{field=value}]`".into());
    }
    Ok((Some(name.to_owned()).filter(|name| !name.is_empty()), fields))
}

fn field(text: &str) -> Result<FieldPattern, String> {
    let (name, value) = match text.split_once('=') {
        Some((name, value)) => (trim(name), Some(trim(value))),
        None => (text, None),
    };
    if name.is_empty() || name.contains(['[', ']', '{', '}']) {
        return Err("a field has no valid name; write `{field}` or `{field=value}`".into());
    }
    let value = value.map(|text| ValuePattern::parse(text).map(|value| (text.to_owned(), value)));
    Ok(FieldPattern { name: name.to_owned(), value: value.transpose()? })
}
