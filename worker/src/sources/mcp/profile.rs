//! What all instances of one MCP server share.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use mcpq_config::Server;
use mcpq_protocol::Era;
use mcpq_protocol::headers::Mirror;
use parking_lot::{Mutex, RwLock};

use crate::outbound::{Credentials, ResultLimits};

/// How to reach a server, and what has been learnt about it.
pub(crate) struct ServerProfile {
    pub(super) server: Arc<Server>,
    pub(super) limits: ResultLimits,
    pub(super) credentials: Arc<Credentials>,
    /// The eras that it spoke last time, which spares a restart the probing.
    pub(super) eras: Mutex<Vec<Era>>,
    /// The tools that mirror parameters into headers.
    pub(super) mirrors: RwLock<HashMap<String, Vec<Mirror>>>,
    has_ownerless_messages: AtomicBool,
}

const OWNERLESS: &str = "it sends log lines or questions that could be for any of several callers, and so go to nobody; \
                         set `isolation` to give each caller an instance";

impl ServerProfile {
    pub(crate) fn new(server: Arc<Server>, limits: ResultLimits, credentials: Arc<Credentials>) -> Self {
        Self {
            has_ownerless_messages: AtomicBool::new(false),
            server,
            limits,
            credentials,
            eras: Mutex::default(),
            mirrors: RwLock::default(),
        }
    }

    pub(super) fn note_ownerless_message(&self) {
        if !self.has_ownerless_messages.swap(true, Ordering::AcqRel) {
            tracing::warn!(server = %self.server.name, "{OWNERLESS}");
        }
    }

    pub(crate) fn warning(&self) -> Option<&'static str> {
        self.has_ownerless_messages.load(Ordering::Acquire).then_some(OWNERLESS)
    }
}
