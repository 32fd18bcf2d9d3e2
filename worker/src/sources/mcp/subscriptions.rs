//! A connection's subscriptions to list changes and to resources, in the manner of its era.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use mcpq_protocol::{Era, Error, Json, ListKind, Object, Outcome, method};
use serde_json::json;
use tokio::sync::Mutex;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::channel::RpcChannel;
use super::connection::Connection;
use super::request::own_params;
use crate::outbound::{Backoff, SourceError};

const SUBSCRIBE_TIMEOUT: Duration = Duration::from_secs(5);

const MAX_URIS: usize = 10_000;

#[derive(Default)]
pub(super) struct Subscriptions(Mutex<State>);

#[derive(Default)]
struct State {
    uris: BTreeSet<String>,
    /// The stateless era's one `subscriptions/listen`.
    listener: Option<AbortOnDropHandle<()>>,
}

impl Subscriptions {
    /// Listens for list changes, where the era has to ask for them.
    pub(super) async fn start(&self, connection: &Connection) {
        let context = &connection.channel.context;
        let serves_one_call = context.exclusive && context.tenant.is_none();
        if connection.era() == Era::Stateless && !serves_one_call {
            self.0.lock().await.listen(connection).await;
        }
    }

    /// Subscribes to one more resource, and gives the server's answer.
    pub(super) async fn add(&self, connection: &Connection, uri: &str) -> Result<Outcome, SourceError> {
        let mut state = self.0.lock().await;
        if state.uris.contains(uri) || state.uris.len() >= MAX_URIS {
            return Ok(Outcome::Result(Json::empty_object()));
        }
        let outcome = if connection.era() == Era::Handshake {
            request_for_uri(connection, method::SUBSCRIBE, uri).await?
        } else if connection.identity.offers_feature("resources", "subscribe") {
            Outcome::Result(Json::empty_object())
        } else {
            Error::MethodNotFound(method::SUBSCRIBE.into()).into()
        };
        if matches!(outcome, Outcome::Result(_)) {
            state.uris.insert(uri.into());
            state.listen(connection).await;
        }
        Ok(outcome)
    }

    /// Subscribes to exactly these resources.
    pub(super) async fn set(&self, connection: &Connection, uris: &BTreeSet<String>) {
        let mut state = self.0.lock().await;
        if state.uris == *uris || !connection.identity.offers_feature("resources", "subscribe") {
            return;
        }
        let before = std::mem::replace(&mut state.uris, uris.clone());
        if connection.era() == Era::Stateless {
            state.listen(connection).await;
            return;
        }
        for uri in before.symmetric_difference(uris) {
            let method = if uris.contains(uri) { method::SUBSCRIBE } else { method::UNSUBSCRIBE };
            let outcome =
                tokio::time::timeout(SUBSCRIBE_TIMEOUT, request_for_uri(connection, method, uri)).await;
            if !matches!(outcome, Ok(Ok(Outcome::Result(_)))) {
                // So that the next round tries it again.
                state.uris.remove(uri);
            }
        }
    }
}

async fn request_for_uri(connection: &Connection, method: &str, uri: &str) -> Result<Outcome, SourceError> {
    let params = Json::of(&json!({ "uri": uri }));
    connection.channel.own_request(method, &params).await
}

impl State {
    /// Replaces the listening request. The old one is closed once the new one is acknowledged.
    async fn listen(&mut self, connection: &Connection) {
        let mut filter = Object::default();
        for kind in ListKind::ALL {
            if connection.identity.offers_feature(kind.capability(), "listChanged") {
                filter.set(kind.filter(), &true);
            }
        }
        if !self.uris.is_empty() {
            filter.set("resourceSubscriptions", &self.uris);
        }
        if filter.is_empty() || connection.era() != Era::Stateless {
            self.listener = None;
            return;
        }
        let mut params = Object::default();
        params.set("notifications", &filter);
        let params = own_params(params, Era::Stateless, connection.channel.profile.server.questions);
        let acknowledged = connection.channel.acknowledged.notified();
        let listening = keep_listening(connection.channel.clone(), params);
        let mut listener = AbortOnDropHandle::new(tokio::spawn(listening));
        tokio::select! {
            () = acknowledged => {}
            _ = tokio::time::timeout(SUBSCRIBE_TIMEOUT, &mut listener) => {}
        }
        self.listener = Some(listener);
    }
}

/// Ends only if the server refuses to be listened to, or the channel closes.
async fn keep_listening(channel: Arc<RpcChannel>, params: Json) {
    let mut backoff = Backoff::default();
    loop {
        let since = Instant::now();
        let outcome = channel.own_request(method::LISTEN, &params).await;
        if matches!(outcome, Ok(Outcome::Error(_))) || channel.closed.is_cancelled() {
            return;
        }
        let asked_for = outcome.err().and_then(|error| error.retry_after()).unwrap_or_default();
        tokio::time::sleep(backoff.pause_after_stream(since.elapsed()).max(asked_for)).await;
        // Changes may have gone unheard.
        channel.context.lists_changed.announce_all();
    }
}
