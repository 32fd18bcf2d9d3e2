//! The one client for every HTTP request that mcpq makes: to servers, APIs, token endpoints, key sets,
//! trace collectors and, from the command line, to a gateway.
//!
//! Its [`Error`] says whether a request may have arrived, which is what decides if a call may be sent again.
//! It follows no redirect and sets no deadline, because what is safe there differs from caller to caller.

mod body;
mod client;
mod error;
mod pool;
mod tls;

pub use body::{next_chunk, read_body};
pub use client::HttpClient;
pub use error::Error;
pub use tls::tls_config;
