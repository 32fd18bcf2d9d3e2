//! The audit trail's sinks: moves records from the bus into them, and reads them back.

mod file;
mod postgres;
mod redact;
mod writer;

use mcpq_bus::audit::Record;
use mcpq_config::Audit;
use serde::{Deserialize, Serialize};

pub use crate::writer::Writers;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("no audit sink is configured")]
    NoSink,
    #[error("the audit file: {0}")]
    File(#[from] std::io::Error),
    #[error("PostgreSQL: {0}")]
    Postgres(#[from] sqlx::Error),
    #[error("PostgreSQL does not answer")]
    Silent(#[from] tokio::time::error::Elapsed),
    #[error(transparent)]
    Bus(#[from] mcpq_bus::Unavailable),
}

/// Which records to read. Each filter that is set must match.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Query {
    pub kind: Option<String>,
    pub principal: Option<String>,
    pub server: Option<String>,
    pub tool: Option<String>,
    pub outcome: Option<String>,
    /// RFC 3339, in UTC.
    pub since: Option<String>,
    pub limit: usize,
}

/// The latest matching records, newest first: from PostgreSQL if it is configured, else from the file.
pub async fn read(settings: &Audit, query: &Query) -> Result<Vec<Record>, Error> {
    match (&settings.postgres, settings.file.clone()) {
        (Some(url), _) => postgres::read(url.expose(), query).await,
        (None, Some(path)) => {
            let query = query.clone();
            Ok(tokio::task::spawn_blocking(move || file::read(&path, &query))
                .await
                .map_err(std::io::Error::other)??)
        }
        (None, None) => Err(Error::NoSink),
    }
}
