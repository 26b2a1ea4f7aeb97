//! Connects the layer to `tracing-subscriber`.
#![allow(unsafe_code)]

use std::any::TypeId;

use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::Interest;
use tracing::{Dispatch, Event, Metadata, Subscriber};

use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::registry::LookupSpan;

use super::bridged::LogRecord;
use super::{SentryLayer, entered, events, interest, local, opening, spans};
use crate::sys::thread::is_muted;

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for SentryLayer {
    fn on_register_dispatch(&self, dispatch: &Dispatch) {
        self.core.binding.bind(dispatch);
    }

    fn on_layer(&mut self, subscriber: &mut S) {
        self.voter.join(subscriber);
    }

    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        self.voter
            .in_force()
            .map_or(Interest::sometimes(), |voter| voter.register_callsite(metadata))
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        self.voter.in_force()?.max_level_hint()
    }

    /// Refuses, for every layer, only what our own HTTP client logs.
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        interest::note_filter_pass(self.core.number);
        !(is_muted() && ["ureq", "rustls"].iter().any(|name| metadata.target().starts_with(name)))
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        if !is_muted() {
            self.core.binding.bind_to_current();
            let work = || {
                local::with(&self.core, |local| {
                    events::on_event(&self.core, local, event, &context)
                })
            };
            if interest::disturbs_filters(work) {
                let record = LogRecord::of(event);
                let bridged = record.as_ref().map(|record| record.metadata(event));
                interest::filter_again(bridged.as_ref().unwrap_or(event.metadata()));
            }
        }
    }

    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        if !is_muted() {
            self.core.binding.bind_to_current();
            let work = || {
                local::with(&self.core, |local| {
                    opening::on_new(&self.core, local, attributes, id, &context)
                })
            };
            if interest::disturbs_filters(work) {
                interest::filter_again(attributes.metadata());
            }
        }
    }

    fn on_record(&self, id: &Id, values: &Record<'_>, _: Context<'_, S>) {
        local::with(&self.core, |local| spans::on_record(&self.core, local, id, values));
    }

    fn on_follows_from(&self, id: &Id, follows: &Id, _: Context<'_, S>) {
        spans::on_follows_from(&self.core, id, follows);
    }

    fn on_enter(&self, id: &Id, context: Context<'_, S>) {
        entered::enter(self.core.number, id);
        spans::tell_profiler(&self.core, &context);
    }

    fn on_exit(&self, id: &Id, context: Context<'_, S>) {
        entered::leave(self.core.number, id);
        local::with_node(&self.core, id, |node| node.leave());
        spans::tell_profiler(&self.core, &context);
    }

    fn on_close(&self, id: Id, _: Context<'_, S>) {
        spans::on_close(&self.core, &id);
    }

    unsafe fn downcast_raw(&self, id: TypeId) -> Option<*const ()> {
        if id == TypeId::of::<Self>() {
            return Some(std::ptr::from_ref(self).cast());
        }
        // SAFETY: the voter answers with a pointer into itself, and it lives as long as `self`.
        // This is how a subscriber learns that the layer has a per-layer filter.
        unsafe { self.voter.to_be_found()?.downcast_raw(id) }.inspect(|_| self.voter.note_found())
    }
}
