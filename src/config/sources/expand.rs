//! Replaces `${VAR}` and `${VAR:-default}` in a value. `$${` stands for `${` itself.
//!
//! A variable's own text is never expanded again.

use crate::config::text::{quoted, variable, without_comments};

const MAX_NESTED_DEFAULTS: usize = 8;

/// With `drops_comments`, each variable loses its own comment, which would otherwise swallow the
/// text after it.
pub(super) fn expand(text: &str, drops_comments: bool) -> Result<String, String> {
    expand_nested(text, drops_comments, 0)
}

fn expand_nested(text: &str, drops_comments: bool, depth: usize) -> Result<String, String> {
    if depth > MAX_NESTED_DEFAULTS {
        return Err(format!("defaults are nested more than {MAX_NESTED_DEFAULTS} deep; use fewer"));
    }
    let (mut expanded, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded.extend([before, "${"]);
            rest = after;
            continue;
        }
        let end = closing_brace(after)
            .ok_or("a `${` is not closed; add a `}`, or write `$${` for the signs themselves")?;
        expanded.extend([before, &look_up(&after[..end], drops_comments, depth)?]);
        rest = &after[end + 1..];
    }
    Ok(expanded + rest)
}

fn closing_brace(text: &str) -> Option<usize> {
    let mut open = 1_usize;
    text.bytes().position(|byte| {
        open = open + usize::from(byte == b'{') - usize::from(byte == b'}');
        open == 0
    })
}

fn look_up(reference: &str, drops_comments: bool, depth: usize) -> Result<String, String> {
    let (name, default) = match reference.split_once(":-") {
        Some((name, default)) => (name.trim(), Some(default)),
        None => (reference.trim(), None),
    };
    if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return Err(format!(
            "{} is not a variable's name; write `${{NAME}}` or `${{NAME:-default}}`",
            quoted(name)
        ));
    }
    let value = variable(name).map_err(|cause| format!("{}: {cause}", quoted(name)))?;
    let value = if drops_comments { value.as_deref().map(without_comments) } else { value };
    match (value, default) {
        (Some(value), Some(default)) if value.trim().is_empty() => {
            expand_nested(default, drops_comments, depth + 1)
        }
        (Some(value), _) => Ok(value),
        (None, Some(default)) => expand_nested(default, drops_comments, depth + 1),
        (None, None) => Err(format!(
            "the variable {} is not set; set it, or write {} to allow that",
            quoted(name),
            quoted(&format!("${{{name}:-}}"))
        )),
    }
}
