//! Why records could not be written or read.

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
