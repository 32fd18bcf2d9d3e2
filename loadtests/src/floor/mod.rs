//! The least that a call through Redis can cost: a relay in two processes that knows nothing of MCP.
//!
//! The `front` queues each HTTP request as it came, and the `back` sends it to the upstream and posts the response.
//! They use a consumer group, acknowledge what they take, and batch as mcpq does. They run no script, check nothing,
//! keep nothing for resuming, and recover from nothing.

mod back;
mod front;
mod link;
mod messages;

use anyhow::Result;

#[derive(clap::Args)]
pub struct Options {
    /// The port of a Redis on loopback
    #[arg(long)]
    redis: u16,
    /// Be the back, which calls the upstream on this port of loopback
    #[arg(long)]
    upstream: Option<u16>,
    /// Have the front put a whole batch in one entry of the queue
    #[arg(long)]
    entry_per_batch: bool,
    /// Have the back wait for one replica before it starts calls
    #[arg(long)]
    wait: bool,
}

pub async fn run(options: &Options) -> Result<()> {
    match options.upstream {
        Some(upstream) => back::run(options.redis, upstream, options.wait).await,
        None => front::run(options.redis, options.entry_per_batch).await,
    }
}
