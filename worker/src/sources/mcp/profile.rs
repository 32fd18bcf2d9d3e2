//! What all instances of one MCP server share.

use std::collections::HashMap;
use std::sync::Arc;

use mcpq_config::Server;
use mcpq_protocol::Era;
use mcpq_protocol::headers::Mirror;
use parking_lot::{Mutex, RwLock};

use crate::outbound::Credentials;

/// How to reach a server, and what has been learnt about it.
pub(crate) struct ServerProfile {
    pub(super) server: Arc<Server>,
    pub(super) max_result: usize,
    pub(super) credentials: Arc<Credentials>,
    /// The eras that it spoke last time, which spares a restart the probing.
    pub(super) eras: Mutex<Vec<Era>>,
    /// The tools that mirror parameters into headers.
    pub(super) mirrors: RwLock<HashMap<String, Vec<Mirror>>>,
}

impl ServerProfile {
    pub(crate) fn new(server: Arc<Server>, max_result: usize, credentials: Arc<Credentials>) -> Self {
        Self { server, max_result, credentials, eras: Mutex::default(), mirrors: RwLock::default() }
    }
}
