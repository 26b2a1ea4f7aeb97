//! Configuration: its sources, what it forgives and refuses, filters and the route table.

mod deployment;
mod directives;
mod env_filter;
#[cfg(feature = "config-file")]
mod file;
mod observe;
mod parsers;
mod refusals;
mod section;
mod table;
mod variables;
