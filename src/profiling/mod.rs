//! Samples the stacks of running threads, 101 times for each second of CPU time that one uses.
//!
//! Each thread has a timer on its own CPU clock ([`threads`]), so a thread that sleeps or blocks is
//! never signalled. The handler ([`signal`]) unwinds the stack ([`unwind`]) into memory set aside
//! for it ([`ring`]). Background threads ([`sampler`]) hand the samples to whoever listens.
//!
//! Nothing here knows of spans or routes: a sample carries the tag that its thread last published.

mod claim;
mod described;
mod ring;
mod sample;
mod sampler;
mod signal;
mod stack;
mod threads;
mod timer;
mod unwind;

pub(crate) use sample::{Listener, Sample};
pub(crate) use sampler::{deliver, listen};
pub(crate) use threads::publish;
