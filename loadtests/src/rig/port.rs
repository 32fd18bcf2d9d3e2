//! Ports for processes that must be told where to listen.

use std::collections::BTreeSet;
use std::net::TcpStream;

use parking_lot::Mutex;

/// A port from below the ephemeral range, so that no outgoing connection takes it meanwhile.
pub fn free_port() -> u16 {
    static HANDED_OUT: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    loop {
        let port = fastrand::u16(20_000..32_000);
        let is_new = HANDED_OUT.lock().insert(port);
        if is_new && TcpStream::connect(("127.0.0.1", port)).is_err() {
            return port;
        }
    }
}
