//! Keeps attachments within their limits. One that does not fit is dropped, never its error.

use super::Client;
use crate::context::ContextStore;
use crate::protocol::{Attachment, Category, Reason};
use crate::sys::diagnostics::WarnOnce;

const MAX_ATTACHMENTS: usize = 10;

/// Adds a file to those that the request's errors carry, in place of one with the same name.
pub(crate) fn add(client: &Client, store: &ContextStore, file: Attachment) {
    let refused = store.with(client.group, |own| {
        let files = &mut own.attachments;
        files.retain(|earlier| earlier.filename() != file.filename());
        files.push(file);
        remove_excess(client, files)
    });
    count_refused(client, &refused);
}

/// Those of an event's attachments that can be sent now.
pub(crate) fn sendable(client: &Client, mut files: Vec<Attachment>) -> Vec<Attachment> {
    count_refused(client, &remove_excess(client, &mut files));
    let bytes: u64 = files.iter().map(Attachment::quantity).sum();
    if bytes > 0 && client.destination.is_limited(Category::Attachment) {
        client.destination.count_dropped(Reason::RateLimitBackoff, Category::Attachment, bytes);
        files.clear();
    }
    files
}

fn remove_excess(client: &Client, files: &mut Vec<Attachment>) -> Vec<Attachment> {
    let (mut room, mut kept) = (client.settings.max_attachment_size, 0);
    let is_excess = |file: &mut Attachment| {
        let fits = kept < MAX_ATTACHMENTS && file.bytes.len() <= room;
        if fits {
            (room, kept) = (room - file.bytes.len(), kept + 1);
        }
        !fits
    };
    files.extract_if(.., is_excess).collect()
}

fn count_refused(client: &Client, refused: &[Attachment]) {
    static REFUSED: WarnOnce = WarnOnce::new();
    for file in refused {
        client.destination.count_dropped(Reason::Invalid, Category::Attachment, file.quantity());
        REFUSED.warn(format_args!(
            "{file:?} was dropped: an event of route `{}` takes {MAX_ATTACHMENTS} attachments \
                 and {} bytes in all; send less, or raise `max_attachment_size`",
            client.name, client.settings.max_attachment_size
        ));
    }
}
