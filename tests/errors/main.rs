//! What an error shows, who gets it, and what decides whether it is sent.

#[path = "../common/mod.rs"]
mod common;

mod control;
mod exceptions;
mod fixtures;
mod grouping;
mod grouping_cases;
mod hostile;
mod ownership;
mod panics;
mod scrubbing;
mod scrubbing_cases;
mod stacks;
mod stripped;
mod text_properties;
mod texts;
mod titles;
