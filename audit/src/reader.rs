//! Reads records back from a sink.

use mcpq_bus::audit::Record;
use mcpq_config::Audit;

use crate::error::Error;
use crate::query::Query;
use crate::sinks::{file, postgres};

/// The latest matching records, newest first: from PostgreSQL if it is configured, else from the file.
pub async fn read(settings: &Audit, query: &Query) -> Result<Vec<Record>, Error> {
    match (&settings.postgres, settings.file.clone()) {
        (Some(url), _) => postgres::read(url.expose(), query).await,
        (None, Some(path)) => {
            let query = query.clone();
            let task = tokio::task::spawn_blocking(move || file::read(&path, &query));
            let records = task.await.map_err(std::io::Error::other)??;
            Ok(records)
        }
        (None, None) => Err(Error::NoSink),
    }
}
