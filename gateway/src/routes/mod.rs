//! From a socket to an edge: `listener` accepts connections, `origin` keeps web pages out, and `router`
//! identifies the caller and picks the edge.

mod listener;
mod origin;
mod router;

pub(crate) use self::listener::serve;
pub(crate) use self::router::Routes;
