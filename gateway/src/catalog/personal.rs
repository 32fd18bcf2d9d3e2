//! The catalog for a caller who brings credentials of their own, to whom a server may list other things.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use mcpq_bus::{Admission, Call, Caller, Event, Token};
use mcpq_protocol::{Json, Outcome, method};
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::Instant;

use super::{Server, Snapshot};
use crate::client::Client;
use crate::gateway::Core;

const LIFE: Duration = Duration::from_secs(30);
const AFTER_FAILURE: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_CALLERS: usize = 1000;

/// By a digest of the credentials.
#[derive(Default)]
pub(crate) struct Personal(Mutex<HashMap<Token, Arc<Overlay>>>);

struct Overlay {
    base: Weak<Snapshot>,
    /// With the time until which it is good.
    snapshot: OnceCell<(Arc<Snapshot>, Instant)>,
}

impl Core {
    /// `shared`, with each server that takes a credential of this client's as it lists for that credential.
    pub(crate) async fn catalog_for(&self, client: &Client, shared: Arc<Snapshot>) -> Arc<Snapshot> {
        let forwarded = client.forwarded(&shared.forward_headers);
        if forwarded.is_empty() {
            return shared;
        }
        let overlay = self.personal.entry(Token::derived_from(&[Json::of(&forwarded).as_str()]), &shared);
        Box::pin(overlay.snapshot.get_or_init(|| self.overlay(client, &shared))).await.0.clone()
    }

    async fn overlay(&self, client: &Client, shared: &Snapshot) -> (Arc<Snapshot>, Instant) {
        let (mut servers, mut life) = (shared.servers.clone(), LIFE);
        let personal = shared.servers().filter(|server| {
            !server.is_off() && !client.forwarded(&server.terms().forward_headers).is_empty()
        });
        for server in join_all(personal.map(|server| self.own_listing(client, server))).await {
            match server {
                Some(server) => drop(servers.insert(server.name.clone(), Arc::new(server))),
                None => life = AFTER_FAILURE,
            }
        }
        (Snapshot::new(servers, shared.toolsets.clone()), Instant::now() + life)
    }

    async fn own_listing(&self, client: &Client, server: &Server) -> Option<Server> {
        let caller =
            Caller { forwarded: client.forwarded(&server.terms().forward_headers), ..Caller::default() };
        let call = Call {
            method: method::OWN_LISTINGS.into(),
            caller,
            timeout_ms: PATIENCE.as_millis() as u64,
            retry_safe: true,
            ..Call::default()
        };
        let mut pending = self.bus.submit(&server.name, server.terms(), call, Admission::default());
        let Ok(update) = tokio::time::timeout(PATIENCE, pending.next()).await else {
            tokio::spawn(pending.cancel(Outcome::Cancelled));
            return None;
        };
        let Event::Outcome(Outcome::Result(definition)) = update.ok()?.event else { return None };
        Some(Server::new(
            server.name.clone(),
            server.pool.clone(),
            definition.read()?,
            server.restrictions.clone(),
            &self.metrics,
            false,
        ))
    }
}

impl Personal {
    fn entry(&self, key: Token, base: &Arc<Snapshot>) -> Arc<Overlay> {
        let is_good = |it: &Arc<Overlay>| {
            it.base.as_ptr() == Arc::as_ptr(base)
                && it.snapshot.get().is_none_or(|(_, until)| Instant::now() < *until)
        };
        let mut overlays = self.0.lock();
        if let Some(overlay) = overlays.get(&key).filter(|overlay| is_good(overlay)) {
            return overlay.clone();
        }
        overlays.retain(|_, overlay| is_good(overlay));
        if overlays.len() >= MAX_CALLERS {
            overlays.extract_if(|_, _| true).next();
        }
        overlays
            .entry(key)
            .or_insert(Arc::new(Overlay { base: Arc::downgrade(base), snapshot: OnceCell::new() }))
            .clone()
    }
}
