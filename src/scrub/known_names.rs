//! Remembers what was decided about names, as a program uses the same few again and again.

use once_cell::race::OnceBox;

use crate::sys::stable_hash;

const SLOTS: usize = 128;
const PROBES: usize = 4;
const MAX_NAME: usize = 64;

/// The first names to come keep their slots, so it is bounded and needs no lock.
#[derive(Debug)]
pub(super) struct KnownNames<T>([OnceBox<(Box<str>, T)>; SLOTS]);

impl<T> Default for KnownNames<T> {
    fn default() -> Self {
        Self([const { OnceBox::new() }; SLOTS])
    }
}

impl<T: Copy> KnownNames<T> {
    pub(super) fn get(&self, name: &str, decide: impl Fn() -> T) -> T {
        if name.len() > MAX_NAME {
            return decide();
        }
        let first = stable_hash(name.as_bytes()) as usize % SLOTS;
        let slots = (first..first + PROBES).map(|index| &self.0[index % SLOTS]);
        let mut known = slots.map(|slot| slot.get_or_init(|| Box::new((name.into(), decide()))));
        known.find(|(other, _)| **other == *name).map_or_else(&decide, |(_, answer)| *answer)
    }
}
