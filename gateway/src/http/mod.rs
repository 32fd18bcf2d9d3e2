//! HTTP in: connections, routes, and what every request must pass.

mod body;
mod guard;
mod listen;
mod peer;
pub(crate) mod reply;
mod routes;

pub(crate) use self::body::read as read_body;
pub(crate) use self::listen::serve;
