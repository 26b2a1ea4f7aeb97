//! Writes JSON objects straight into a buffer, with no tree in between.

use std::collections::BTreeMap;

/// A value that can append itself to a JSON text.
pub(crate) trait ToJson {
    fn write_json(&self, out: &mut Vec<u8>);
}

macro_rules! through_serde_json {
    ($($type:ty),*) => {$(
        impl ToJson for $type {
            #[inline]
            fn write_json(&self, out: &mut Vec<u8>) {
                // Neither a primitive nor a `Vec` writer can fail.
                let _ = serde_json::to_writer(out, self);
            }
        }
    )*};
}
through_serde_json!(str, String, bool, u16, u32, u64, usize, i64, f64);

impl<T: ToJson + ?Sized> ToJson for &T {
    fn write_json(&self, out: &mut Vec<u8>) {
        (**self).write_json(out);
    }
}

impl<T: ToJson> ToJson for [T] {
    fn write_json(&self, out: &mut Vec<u8>) {
        write_array(out, self, |out, item| item.write_json(out));
    }
}

impl<T: ToJson> ToJson for Vec<T> {
    fn write_json(&self, out: &mut Vec<u8>) {
        self.as_slice().write_json(out);
    }
}

impl<T: ToJson> ToJson for BTreeMap<String, T> {
    fn write_json(&self, out: &mut Vec<u8>) {
        write_object(out, |object| self.iter().for_each(|(key, value)| object.entry(key, value)));
    }
}

/// The open braces of an object.
pub(crate) struct Object<'a> {
    out: &'a mut Vec<u8>,
    is_empty: bool,
}

/// Appends the object that `fill` describes.
#[inline]
pub(crate) fn write_object(out: &mut Vec<u8>, fill: impl FnOnce(&mut Object<'_>)) {
    out.push(b'{');
    fill(&mut Object { out, is_empty: true });
    out.push(b'}');
}

/// The object that `fill` describes, in a buffer of its own.
pub(crate) fn object_bytes(fill: impl FnOnce(&mut Object<'_>)) -> Vec<u8> {
    let mut out = Vec::with_capacity(1024);
    write_object(&mut out, fill);
    out
}

/// Appends an array with what `write` appends for each item.
pub(crate) fn write_array<T>(
    out: &mut Vec<u8>,
    items: impl IntoIterator<Item = T>,
    mut write: impl FnMut(&mut Vec<u8>, T),
) {
    out.push(b'[');
    for (index, item) in items.into_iter().enumerate() {
        if index > 0 {
            out.push(b',');
        }
        write(out, item);
    }
    out.push(b']');
}

impl Object<'_> {
    #[inline]
    fn separate(&mut self) {
        if !std::mem::take(&mut self.is_empty) {
            self.out.push(b',');
        }
    }

    /// Writes a key of ours, which needs no escaping. The caller must append one value.
    #[inline]
    pub(crate) fn key(&mut self, key: &'static str) -> &mut Vec<u8> {
        self.separate();
        self.out.push(b'"');
        self.out.extend_from_slice(key.as_bytes());
        self.out.extend_from_slice(b"\":");
        self.out
    }

    #[inline]
    pub(crate) fn field(&mut self, key: &'static str, value: impl ToJson) {
        value.write_json(self.key(key));
    }

    #[inline]
    pub(crate) fn optional(&mut self, key: &'static str, value: Option<impl ToJson>) {
        if let Some(value) = value {
            self.field(key, value);
        }
    }

    /// Writes a field whose key comes from the user.
    pub(crate) fn entry(&mut self, key: &str, value: impl ToJson) {
        self.separate();
        key.write_json(self.out);
        self.out.push(b':');
        value.write_json(self.out);
    }

    #[inline]
    pub(crate) fn object(&mut self, key: &'static str, fill: impl FnOnce(&mut Object<'_>)) {
        write_object(self.key(key), fill);
    }

    /// Writes an array with one object for each item.
    pub(crate) fn objects<T>(
        &mut self,
        key: &'static str,
        items: impl IntoIterator<Item = T>,
        mut fill: impl FnMut(&mut Object<'_>, T),
    ) {
        write_array(self.key(key), items, |out, item| write_object(out, |o| fill(o, item)));
    }
}
