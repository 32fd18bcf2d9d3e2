//! HTTP in: connections, routes, and what every request must pass.

mod body;
mod compress;
mod guard;
mod listen;
pub(crate) mod outside;
pub(crate) mod peer;
pub(crate) mod reply;
mod routes;

pub(crate) use self::body::read as read_body;
pub(crate) use self::listen::serve;
pub(crate) use self::routes::Exchange;
