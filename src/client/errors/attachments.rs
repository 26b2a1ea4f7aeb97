//! Keeps attachments within their limits. One that does not fit is dropped, never its error.

use crate::client::Client;
use crate::context::store::Store;
use crate::protocol::attachment::Attachment;
use crate::protocol::outcome::{Category, Reason};
use crate::sys::diagnostics::WarnOnce;

const MAX_ATTACHMENTS: usize = 10;

impl Client {
    /// Adds a file to those that the request's errors carry, in place of one with the same name.
    pub(crate) fn add_attachment(&self, store: &Store, file: Attachment) {
        let refused = store.with(self.realm, |own| {
            let files = &mut own.attachments;
            files.retain(|earlier| earlier.filename() != file.filename());
            files.push(file);
            self.remove_excess(files)
        });
        self.count_refused(&refused);
    }

    /// Those of an event's attachments that can be sent now.
    pub(super) fn sendable_attachments(&self, mut files: Vec<Attachment>) -> Vec<Attachment> {
        self.count_refused(&self.remove_excess(&mut files));
        let bytes: u64 = files.iter().map(Attachment::quantity).sum();
        if bytes > 0 && self.destination.is_limited(Category::Attachment) {
            self.destination.count_dropped(Reason::RateLimitBackoff, Category::Attachment, bytes);
            files.clear();
        }
        files
    }

    fn remove_excess(&self, files: &mut Vec<Attachment>) -> Vec<Attachment> {
        let (mut room, mut kept) = (self.settings.max_attachment_size, 0);
        let is_excess = |file: &mut Attachment| {
            let fits = kept < MAX_ATTACHMENTS && file.bytes.len() <= room;
            if fits {
                (room, kept) = (room - file.bytes.len(), kept + 1);
            }
            !fits
        };
        files.extract_if(.., is_excess).collect()
    }

    fn count_refused(&self, refused: &[Attachment]) {
        static REFUSED: WarnOnce = WarnOnce::new();
        for file in refused {
            self.destination.count_dropped(Reason::Invalid, Category::Attachment, file.quantity());
            REFUSED.warn(format_args!(
                "{file:?} was dropped: an event of route `{}` takes {MAX_ATTACHMENTS} attachments \
                 and {} bytes in all; send less, or raise `max_attachment_size`",
                self.name, self.settings.max_attachment_size
            ));
        }
    }
}
