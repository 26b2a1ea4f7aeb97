//! A segment's name, which follows the fields of its root.
//!
//! Most segments are never asked for it. So the fields are only copied, and read when it is needed,
//! which saves each served request their parsing.

use std::sync::{Mutex, PoisonError};

use tracing::Metadata;

use super::finished::name_of;
use crate::context::{Fields, Roles};
use crate::protocol::NameSource;
use crate::sys::lock;

/// Larger fields are read at once, as a copy would cost more and stay in memory.
const MAX_COPIED_BYTES: usize = 1024;

pub(super) struct RootName(Mutex<State>);

impl Default for RootName {
    #[inline]
    fn default() -> Self {
        Self(Mutex::new(State::Unread(Fields::default())))
    }
}

enum State {
    Unread(Fields),
    Read(String, NameSource),
}

impl State {
    #[inline]
    fn of(root: &'static Metadata<'static>, fields: &Fields) -> Self {
        match fields.bytes().len() {
            _ if !fields.roles().has_any(Roles::NAMING) => Self::Unread(Fields::default()),
            ..=MAX_COPIED_BYTES => Self::Unread(fields.clone()),
            _ => Self::read(root, fields),
        }
    }

    #[cold]
    fn read(root: &'static Metadata<'static>, fields: &Fields) -> Self {
        let (name, source) = name_of(root, fields.iter());
        Self::Read(name.into_owned(), source)
    }
}

impl RootName {
    /// Like [`Self::set`], for one that is not shared yet.
    #[inline]
    pub(super) fn start(&mut self, root: &'static Metadata<'static>, fields: &Fields) {
        *self.0.get_mut().unwrap_or_else(PoisonError::into_inner) = State::of(root, fields);
    }

    pub(super) fn set(&self, root: &'static Metadata<'static>, fields: &Fields) {
        let state = State::of(root, fields);
        *lock(&self.0) = state;
    }

    pub(super) fn get(&self, root: &'static Metadata<'static>) -> (String, NameSource) {
        let mut state = lock(&self.0);
        loop {
            match &*state {
                State::Unread(fields) => *state = State::read(root, fields),
                State::Read(name, source) => return (name.clone(), *source),
            }
        }
    }

    /// The bytes that it holds.
    pub(super) fn size(&self) -> usize {
        match &*lock(&self.0) {
            State::Unread(fields) => fields.size(),
            State::Read(name, _) => name.capacity(),
        }
    }
}
