//! The fields of a span or event, packed into one buffer.
//!
//! Each entry is its role, its kind, the name's length (one byte), the value's length (four), the
//! name and the value. The buffer owns nothing else, so copying fields is one `memcpy`.

use std::fmt;

use super::role::{Role, Roles};
use crate::protocol::Value;
use crate::protocol::limits::{ELLIPSIS, MAX_MESSAGE, prefix};

/// The most bytes kept of one value.
pub(crate) const MAX_VALUE: usize = MAX_MESSAGE;
const HEADER: usize = 7;

mod kind {
    pub(super) const BOOL: u8 = 0;
    pub(super) const INTEGER: u8 = 1;
    pub(super) const FLOAT: u8 = 2;
    pub(super) const TEXT: u8 = 3;
    pub(super) const JSON: u8 = 4;
}

/// A field's role and name, with the start of its entry packed ahead of time.
#[derive(Clone, Copy)]
pub(crate) struct Key<'a> {
    pub(crate) role: Role,
    pub(crate) name: &'a str,
    /// The header and the name, if they fit. A copy of fixed size is two instructions, not a call.
    packed: [u8; PACKED],
}

const PACKED: usize = 32;

impl<'a> Key<'a> {
    pub(crate) const fn new(role: Role, name: &'a str) -> Self {
        let mut end = if name.len() < 255 { name.len() } else { 255 };
        while !name.is_char_boundary(end) {
            end -= 1;
        }
        let (name, mut packed) = (name.split_at(end).0, [0; PACKED]);
        (packed[0], packed[2]) = (role as u8, end as u8);
        if let Some((room, _)) = packed.split_at_mut(HEADER).1.split_at_mut_checked(end) {
            room.copy_from_slice(name.as_bytes());
        }
        Self { role, name, packed }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Fields {
    bytes: Vec<u8>,
    roles: Roles,
}

impl Fields {
    pub(crate) fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), roles: Roles::default() }
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.roles = Roles::default();
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The bytes that it holds.
    pub(crate) fn size(&self) -> usize {
        self.bytes.capacity()
    }

    #[inline]
    pub(crate) fn roles(&self) -> Roles {
        self.roles
    }

    /// Empties it, and frees its buffer if that has grown past `max_bytes`.
    #[inline]
    pub(crate) fn recycle(&mut self, max_bytes: usize) {
        if self.size() <= max_bytes { self.clear() } else { *self = Self::default() }
    }

    pub(crate) fn iter(&self) -> Entries<'_> {
        Entries(&self.bytes)
    }

    #[inline]
    pub(crate) fn get(&self, role: Role) -> Option<Field<'_>> {
        self.roles.has(role).then(|| self.iter().find(|field| field.role == role))?
    }

    #[inline]
    pub(crate) fn text(&self, role: Role) -> Option<&str> {
        self.get(role)?.text()
    }

    #[inline(always)]
    fn push_raw(&mut self, key: &Key<'_>, kind: u8, value: &[u8]) {
        self.roles = self.roles.with(key.role);
        let (start, before_value) = (self.bytes.len(), HEADER + key.name.len());
        if before_value > PACKED || self.bytes.capacity() - start < PACKED + value.len() {
            return self.push_slowly(key, kind, value);
        }
        self.bytes.extend_from_slice(&key.packed);
        set_header(&mut self.bytes[start..], kind, value.len());
        self.bytes.truncate(start + before_value);
        self.bytes.extend_from_slice(value);
    }

    /// For a long name, or a buffer that has to grow.
    #[cold]
    fn push_slowly(&mut self, key: &Key<'_>, kind: u8, value: &[u8]) {
        let start = self.bytes.len();
        self.bytes.reserve(PACKED + key.name.len() + value.len());
        self.bytes.extend_from_slice(&key.packed[..HEADER]);
        set_header(&mut self.bytes[start..], kind, value.len());
        self.bytes.extend_from_slice(key.name.as_bytes());
        self.bytes.extend_from_slice(value);
    }

    #[inline]
    pub(crate) fn push_bool(&mut self, key: &Key<'_>, value: bool) {
        self.push_raw(key, kind::BOOL, &[value.into()]);
    }

    #[inline(never)]
    pub(crate) fn push_integer(&mut self, key: &Key<'_>, value: i64) {
        self.push_raw(key, kind::INTEGER, &value.to_le_bytes());
    }

    #[inline]
    pub(crate) fn push_float(&mut self, key: &Key<'_>, value: f64) {
        self.push_raw(key, kind::FLOAT, &value.to_le_bytes());
    }

    #[inline(never)]
    pub(crate) fn push_text(&mut self, key: &Key<'_>, text: &str) {
        if text.len() <= MAX_VALUE {
            self.push_raw(key, kind::TEXT, text.as_bytes());
        } else {
            self.push_cut(key, &[text]);
        }
    }

    /// Adds the text that `write` produces. The writer fails once the text is too long, which
    /// stops a `Debug` impl from formatting the rest.
    #[inline]
    pub(crate) fn push_written(&mut self, key: &Key<'_>, write: impl FnOnce(&mut Bounded<'_>)) {
        let entry = self.bytes.len();
        self.push_raw(key, kind::TEXT, &[]);
        let start = self.bytes.len();
        write(&mut Bounded::new(&mut self.bytes, MAX_VALUE));
        let length = self.bytes.len() - start;
        set_header(&mut self.bytes[entry..], kind::TEXT, length);
    }

    /// Adds a text that comes in pieces.
    pub(crate) fn push_joined(&mut self, key: &Key<'_>, pieces: &[&str]) {
        let (entry, length) = (self.bytes.len(), pieces.iter().map(|it| it.len()).sum());
        if length > MAX_VALUE {
            return self.push_cut(key, pieces);
        }
        self.push_text(key, "");
        pieces.iter().for_each(|piece| self.bytes.extend_from_slice(piece.as_bytes()));
        set_header(&mut self.bytes[entry..], kind::TEXT, length);
    }

    #[cold]
    fn push_cut(&mut self, key: &Key<'_>, pieces: &[&str]) {
        self.push_written(key, |out| {
            _ = pieces.iter().try_for_each(|it| fmt::Write::write_str(out, it))
        });
    }

    pub(crate) fn push_debug(&mut self, key: &Key<'_>, value: &dyn fmt::Debug) {
        self.push_written(key, |out| out.guarded(|out| fmt::write(out, format_args!("{value:?}"))));
    }

    /// Adds a value that has been cut to size.
    pub(crate) fn push_value(&mut self, key: &Key<'_>, value: &Value) {
        match value {
            Value::String(text) => self.push_text(key, text),
            other => self.push_raw(key, kind::JSON, &other.to_json()),
        }
    }

    pub(crate) fn push_field(&mut self, field: Field<'_>) {
        self.roles = self.roles.with(field.role);
        self.bytes.extend_from_slice(field.entry);
    }

    pub(crate) fn filtered(&self, keep: impl FnMut(&Field<'_>) -> bool) -> Self {
        let mut kept = Self::with_capacity(self.bytes.len());
        self.iter().filter(keep).for_each(|field| kept.push_field(field));
        kept
    }

    /// Takes on `newer`'s fields in place of those of the same name, so that a span which records
    /// again and again does not grow.
    pub(crate) fn update(&mut self, newer: &Self) {
        let is_replaced = |old: &Field<'_>| newer.iter().any(|new| new.name == old.name);
        if self.iter().any(|field| is_replaced(&field)) {
            *self = self.filtered(|field| !is_replaced(field));
        }
        self.bytes.extend_from_slice(&newer.bytes);
        self.roles = self.roles.union(newer.roles);
    }
}

#[inline(always)]
fn set_header(entry: &mut [u8], kind: u8, value_length: usize) {
    if let Some(header) = entry.first_chunk_mut::<HEADER>() {
        header[1] = kind;
        header[3..].copy_from_slice(&(value_length as u32).to_le_bytes());
    }
}

/// Appends text to a buffer, up to a limit. A text that passes it ends in an ellipsis.
pub(crate) struct Bounded<'a> {
    out: &'a mut Vec<u8>,
    /// `None` once the limit has been passed.
    room: Option<usize>,
}

impl<'a> Bounded<'a> {
    #[inline]
    pub(crate) fn new(out: &'a mut Vec<u8>, limit: usize) -> Self {
        Self { out, room: Some(limit) }
    }

    pub(crate) fn len(&self) -> usize {
        self.out.len()
    }

    #[cold]
    fn overflow(&mut self, text: &str) -> fmt::Result {
        if let Some(room) = self.room.take() {
            self.out.extend_from_slice(prefix(text, room).as_bytes());
            self.out.extend_from_slice(ELLIPSIS.as_bytes());
        }
        Err(fmt::Error)
    }

    /// Runs a user's formatting code. If it panics, the text says so and the host is unharmed.
    #[inline]
    pub(crate) fn guarded(&mut self, format: impl FnOnce(&mut Self) -> fmt::Result) {
        let run = std::panic::AssertUnwindSafe(|| format(self));
        if std::panic::catch_unwind(run).is_err() {
            let _ = fmt::Write::write_str(self, "<panicked while formatting>");
        }
    }
}

impl fmt::Write for Bounded<'_> {
    #[inline]
    fn write_str(&mut self, text: &str) -> fmt::Result {
        match self.room {
            Some(room) if text.len() <= room => {
                self.room = Some(room - text.len());
                self.out.extend_from_slice(text.as_bytes());
                Ok(())
            }
            _ => self.overflow(text),
        }
    }
}

/// Reads the entries of a buffer that [`Fields`] wrote.
#[derive(Clone, Copy)]
pub(crate) struct Entries<'a>(pub(crate) &'a [u8]);

impl<'a> Iterator for Entries<'a> {
    type Item = Field<'a>;

    #[inline]
    fn next(&mut self) -> Option<Field<'a>> {
        let &[role, kind, name_length, a, b, c, d] = self.0.first_chunk::<HEADER>()?;
        let length = HEADER + usize::from(name_length) + u32::from_le_bytes([a, b, c, d]) as usize;
        let entry = self.0.split_off(..length)?;
        let (name, value) = entry[HEADER..].split_at(name_length.into());
        Some(Field { role: *Role::ALL.get(usize::from(role))?, kind, name, value, entry })
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Field<'a> {
    pub(crate) role: Role,
    kind: u8,
    name: &'a [u8],
    value: &'a [u8],
    entry: &'a [u8],
}

impl<'a> Field<'a> {
    pub(crate) fn name(&self) -> &'a str {
        str::from_utf8(self.name).unwrap_or_default()
    }

    #[inline]
    pub(crate) fn is_named(&self, name: &str) -> bool {
        self.name == name.as_bytes()
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.value.is_empty()
    }

    /// The name without the prefix that gave it its role: `region` for `tags.region`.
    pub(crate) fn key(&self) -> &'a str {
        self.name().split_once('.').map_or(self.name(), |(_, key)| key)
    }

    pub(crate) fn text(&self) -> Option<&'a str> {
        (self.kind == kind::TEXT).then(|| str::from_utf8(self.value).unwrap_or_default())
    }

    /// Also reads the text that `%flag` gives.
    pub(crate) fn as_bool(&self) -> Option<bool> {
        match self.kind {
            kind::BOOL => Some(self.value == [1]),
            _ => self.text()?.parse().ok(),
        }
    }

    #[inline]
    pub(crate) fn integer(&self) -> Option<i64> {
        (self.kind == kind::INTEGER).then(|| self.value.try_into().ok().map(i64::from_le_bytes))?
    }

    pub(crate) fn value(&self) -> Value {
        let number = || self.value.try_into().unwrap_or_default();
        match self.kind {
            kind::BOOL => Value::Bool(self.value == [1]),
            kind::INTEGER => Value::Integer(i64::from_le_bytes(number())),
            kind::FLOAT => Value::Float(f64::from_le_bytes(number())),
            kind::JSON => Value::parse(self.value),
            _ => self.text().into(),
        }
    }

    /// The value as a tag or a name shows it.
    pub(crate) fn to_text(self) -> String {
        self.text().map_or_else(|| self.value().to_string(), str::to_owned)
    }
}
