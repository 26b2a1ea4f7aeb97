//! Finds products. This crate knows only `tracing`; the application gives it a project.

use tracing::{error, info, instrument};

/// The price of the best match, in cents.
#[instrument]
pub fn find(query: &str) -> u64 {
    info!(shards = 2, "querying the index");
    (1..=2).filter_map(ask_shard).min().unwrap_or_default()
}

#[instrument]
fn ask_shard(shard: u32) -> Option<u64> {
    if shard == 2 {
        error!("shard {shard} is stale");
        return None;
    }
    Some(4200)
}
