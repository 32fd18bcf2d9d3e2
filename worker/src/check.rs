//! Trying a server once, for `mcpq check --connect`.

use std::sync::Arc;

use mcpq_config::{Limits, Server};
use mcpq_protocol::{Era, Listing};

use crate::instance::Recipe;

/// What a server offers in each era that it speaks, or why it cannot be used.
pub type Report = Result<Vec<(Era, Listing)>, String>;

/// Starts a server, reads its lists, and stops it.
pub async fn check(server: Server, limits: &Limits) -> Report {
    let recipe = Recipe::new(server, limits.max_result, None);
    let instance = recipe.start(Arc::default(), None).await.map_err(|broken| broken.to_string())?;
    let listings = recipe.listings(&*instance).await;
    instance.stop().await;
    listings.map_err(|broken| broken.to_string())
}
