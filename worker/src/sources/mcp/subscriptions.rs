//! A connection's subscriptions to list changes and to resources, in the manner of its era.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use mcpq_protocol::{Era, Error, Json, ListKind, Object, Outcome, method};
use tokio::sync::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::channel::RpcChannel;
use super::connection::Connection;
use super::request::own_params;
use crate::outbound::SourceError;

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
    pub(super) async fn start(&self, connection: &Connection) {
        if connection.era() == Era::Stateless && !connection.channel.context.exclusive {
            self.0.lock().await.listen(connection).await;
        }
    }

    /// Subscribes to one more resource, and gives the server's answer.
    pub(super) async fn add(&self, connection: &Connection, uri: &str) -> Result<Outcome, SourceError> {
        let mut state = self.0.lock().await;
        let mut outcome = Outcome::Result(Json::empty_object());
        if !state.uris.contains(uri) && state.uris.len() < MAX_URIS {
            if connection.era() == Era::Handshake {
                outcome = change(connection, method::SUBSCRIBE, uri).await?;
            } else if !connection.identity.offers_feature("resources", "subscribe") {
                outcome = Error::MethodNotFound(method::SUBSCRIBE.into()).into();
            }
            if matches!(outcome, Outcome::Result(_)) {
                state.uris.insert(uri.into());
                state.listen(connection).await;
            }
        }
        Ok(outcome)
    }

    pub(super) async fn set(&self, connection: &Connection, uris: &BTreeSet<String>) {
        let mut state = self.0.lock().await;
        if state.uris == *uris || !connection.identity.offers_feature("resources", "subscribe") {
            return;
        }
        let before = std::mem::replace(&mut state.uris, uris.clone());
        if connection.era() == Era::Stateless {
            return state.listen(connection).await;
        }
        for uri in before.symmetric_difference(uris) {
            let method = if uris.contains(uri) { method::SUBSCRIBE } else { method::UNSUBSCRIBE };
            let outcome = tokio::time::timeout(SUBSCRIBE_TIMEOUT, change(connection, method, uri)).await;
            if !matches!(outcome, Ok(Ok(Outcome::Result(_)))) {
                // So that the next round tries it again.
                state.uris.remove(uri);
            }
        }
    }
}

async fn change(connection: &Connection, method: &str, uri: &str) -> Result<Outcome, SourceError> {
    connection.channel.ask(method, &Json::of(&serde_json::json!({ "uri": uri }))).await
}

impl State {
    /// Replaces the listening request. The old one is closed once the new one is acknowledged.
    async fn listen(&mut self, connection: &Connection) {
        let mut filter = Object::default();
        for kind in ListKind::ALL
            .into_iter()
            .filter(|kind| connection.identity.offers_feature(kind.capability(), "listChanged"))
        {
            filter.set(kind.filter(), &true);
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
        let acknowledged = connection.channel.acknowledged.notified();
        let listener =
            tokio::spawn(keep_listening(connection.channel.clone(), own_params(params, Era::Stateless)));
        let mut listener = AbortOnDropHandle::new(listener);
        tokio::select! {
            () = acknowledged => {}
            _ = tokio::time::timeout(SUBSCRIBE_TIMEOUT, &mut listener) => {}
        }
        self.listener = Some(listener);
    }
}

/// Ends only if the server refuses to be listened to.
async fn keep_listening(channel: Arc<RpcChannel>, params: Json) {
    while !matches!(channel.ask(method::LISTEN, &params).await, Ok(Outcome::Error(_)))
        && !channel.closed.is_cancelled()
    {
        tokio::time::sleep(Duration::from_secs(1)).await;
        // Changes may have gone unheard.
        channel.context.lists_changed.notify_one();
    }
}
