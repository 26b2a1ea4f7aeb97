//! A file that travels with an event.

use std::fmt;
use std::sync::Arc;

use super::envelope::Item;
use super::limits::{MAX_NAME, cut_copy};
use super::outcome::Category;

/// A file to send with an error. Clones share the bytes.
#[derive(Clone, PartialEq, Eq)]
pub struct Attachment {
    filename: String,
    content_type: Option<String>,
    pub(crate) bytes: Arc<Vec<u8>>,
}

impl Attachment {
    /// An attachment whose content type Sentry guesses from its name.
    pub fn new(filename: impl Into<String>, bytes: impl Into<Vec<u8>>) -> Self {
        let filename = cut_copy(&filename.into(), MAX_NAME);
        let mut bytes = bytes.into();
        bytes.shrink_to_fit();
        Self { filename, content_type: None, bytes: Arc::new(bytes) }
    }

    /// Sets the media type, such as `application/json`.
    #[must_use]
    pub fn with_content_type(mut self, content_type: impl Into<String>) -> Self {
        self.content_type = Some(cut_copy(&content_type.into(), MAX_NAME));
        self
    }

    /// The name under which Sentry shows it.
    pub fn filename(&self) -> &str {
        &self.filename
    }

    /// The content.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The media type, if one was set.
    pub fn content_type(&self) -> Option<&str> {
        self.content_type.as_deref()
    }

    /// Attachments are counted in bytes, and an empty one still counts.
    pub(crate) fn quantity(&self) -> u64 {
        self.bytes.len().max(1) as u64
    }

    pub(crate) fn to_item(&self) -> Item {
        let quantities = vec![(Category::Attachment, self.quantity())];
        Item::new("attachment", quantities, &self.bytes, |header| {
            header.field("filename", &self.filename);
            header.optional("content_type", self.content_type.as_ref());
            header.field("attachment_type", "event.attachment");
        })
    }
}

impl fmt::Debug for Attachment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Attachment({:?}, {} bytes)", self.filename, self.bytes.len())
    }
}
