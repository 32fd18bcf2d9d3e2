//! What sources reach the outside with: child processes, and HTTP requests that carry credentials.

mod child;
mod credentials;
mod error;

pub(crate) use self::child::Child;
pub(crate) use self::credentials::{Credentials, basic_auth};
pub(crate) use self::error::{ErrorKind, SourceError};
