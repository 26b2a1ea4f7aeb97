//! Remembers the rules of 8,192 return addresses, in 64 KiB that all threads share.
//!
//! An entry is one atomic word that holds both its address and its rule. So a race or a `fork` can
//! lose an entry but never tear one, and no order is needed between entries.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::rule::{self, Rule};

const SET_BITS: u32 = 11;
const SETS: usize = 1 << SET_BITS;

/// A set has several entries, so that two frames of one stack do not keep evicting each other.
#[repr(align(32))]
struct Set([AtomicUsize; 4]);

pub(super) struct RuleCache([Set; SETS]);

impl RuleCache {
    pub(super) const fn new() -> Self {
        Self([const { Set([const { AtomicUsize::new(0) }; 4]) }; SETS])
    }

    /// The rule at `address`. If that is not remembered, `read` gives it.
    #[inline]
    pub(super) fn get(&self, address: usize, read: impl FnOnce() -> Rule) -> Rule {
        // The set and the tag together tell the whole address.
        let tag = address >> SET_BITS;
        let Set(entries) = &self.0[(address ^ tag) % SETS];
        for entry in entries {
            let entry = entry.load(Relaxed);
            if entry >> rule::BITS == tag {
                return Rule::unpack(entry);
            }
        }
        let rule = read();
        // Any address of 47 bits fits, and Linux maps none higher unless it is asked to.
        if tag.leading_zeros() >= rule::BITS {
            let newest = tag << rule::BITS | rule.pack();
            entries.iter().fold(newest, |newer, entry| entry.swap(newer, Relaxed));
        }
        rule
    }
}
