//! Estimates how much memory a value holds, from above, so that bounds in bytes are true ones.

use std::collections::BTreeMap;

use crate::protocol::{Breadcrumb, Common, Event, Value};

/// What an allocator adds to each block, with its rounding.
const BLOCK: usize = 24;

pub(crate) fn of_text(text: &String) -> usize {
    text.capacity() + BLOCK
}

pub(crate) fn of_value(value: &Value) -> usize {
    match value {
        Value::String(text) => of_text(text),
        Value::Array(items) => {
            BLOCK
                + items.capacity() * size_of::<Value>()
                + items.iter().map(of_value).sum::<usize>()
        }
        Value::Object(map) => of_map(map, of_value),
        _ => 0,
    }
}

/// A `BTreeMap`'s node has room for 11 entries, and all but its root hold at least 5.
pub(crate) fn of_map<T>(map: &BTreeMap<String, T>, of_entry: impl Fn(&T) -> usize) -> usize {
    let nodes = map.len().div_ceil(5) * (11 * size_of::<(String, T)>() + 2 * BLOCK);
    nodes + map.iter().map(|(key, value)| of_text(key) + of_entry(value)).sum::<usize>()
}

pub(crate) fn of_event(event: &Event) -> usize {
    let Common { tags, contexts, request, .. } = &event.common;
    let maps = [contexts, request, &event.extra]
        .into_iter()
        .chain(event.breadcrumbs.iter().map(|crumb| &crumb.data));
    let crumbs = event.breadcrumbs.iter().flat_map(|it| [&it.kind, &it.category, &it.message]);
    let errors = event.exceptions.iter().flat_map(|it| [&it.type_name, &it.message]);
    let texts = crumbs.chain(errors).chain(&event.message).chain(&event.fingerprint);
    let flags = event.flags.iter().map(|(name, value)| 128 + of_text(name) + of_value(value));
    let lists = event.breadcrumbs.capacity() * size_of::<Breadcrumb>();
    4096 + lists
        + of_map(tags, of_text)
        + maps
            .map(|map| of_map(map, of_value))
            .chain(texts.map(of_text))
            .chain(flags)
            .sum::<usize>()
}
