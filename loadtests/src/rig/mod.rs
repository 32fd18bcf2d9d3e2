//! Real processes on loopback, each ended when its handle is dropped.

mod node;
mod port;
mod process;
mod proxy;
mod redis;
mod sentinel;
mod wait;

pub use self::node::{Node, Rig};
pub use self::port::free_port;
pub use self::process::Process;
pub use self::proxy::Proxy;
pub use self::redis::Redis;
pub use self::sentinel::Sentinel;
pub use self::wait::{PATIENCE, wait_for};
pub use rustix::process::Signal;
