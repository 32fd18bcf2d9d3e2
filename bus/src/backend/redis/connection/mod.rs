//! Talking to Redis: finding a master, building commands, reading replies, and telling faults apart.

pub(super) mod fault;
mod locator;
mod options;
pub(super) mod script;
pub(super) mod stream;
pub(super) mod window;

pub(super) use self::locator::{Layout, Locator};
pub(super) use self::options::{Address, Dialer};
pub use self::options::{InvalidTls, RedisOptions};
