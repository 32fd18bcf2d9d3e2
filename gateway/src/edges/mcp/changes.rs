//! The long-lived streams that tell of changed lists and updated resources: a session's GET stream,
//! and `subscriptions/listen`.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, Stream, stream};
use http::HeaderMap;
use mcpq_bus::{Caller, ResourceUpdate, Token};
use mcpq_protocol::{Error, Id, Json, ListKind, Object, ServerName, message, meta, method, sse};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::request::Client;
use crate::state::access::Authenticator;
use crate::state::catalog::{Catalog, Server, Snapshot};
use crate::state::events::{StreamRegistration, Streams};

pub(crate) struct ChangeStreams {
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) streams: Arc<Streams>,
    pub(crate) authenticator: Arc<Authenticator>,
    pub(crate) closing: CancellationToken,
}

pub(super) struct ChangeStream {
    pub(super) registration: StreamRegistration,
    /// Without its headers, which would pin the connection's read buffer.
    client: Client,
    /// A digest of the client's own credential for each server that takes one.
    credentials: Vec<(ServerName, Token)>,
    /// Resolves when the client's credential is no longer good.
    signed_out: BoxFuture<'static, ()>,
    closing: CancellationToken,
    catalog: watch::Receiver<Arc<Snapshot>>,
    /// The lists that are watched, with the fingerprint that the client knows of each.
    pub(super) lists: Vec<(ListKind, u128)>,
    /// The id of the `subscriptions/listen`, which every message must carry.
    pub(super) subscription: Option<Id>,
    ready: VecDeque<String>,
}

impl ChangeStreams {
    /// Opens a stream that watches every list.
    pub(super) async fn open(&self, client: &Client) -> Result<ChangeStream, Error> {
        self.catalog.with_endpoint(&client.endpoint).await?;
        let registration = self.streams.register(client.caller.session)?;
        let mut catalog = self.catalog.changes();
        let snapshot = catalog.borrow_and_update().clone();
        let view = snapshot.view(&client.endpoint, client.era())?;
        let offered = ListKind::ALL.into_iter().filter(|kind| view.offers(kind.capability()));
        let credential = |server: &Arc<Server>| {
            let caller =
                Caller { forwarded: client.forwarded(&server.terms().forward_headers), ..Caller::default() };
            Some((server.name.clone(), caller.credential()?))
        };
        Ok(ChangeStream {
            registration,
            client: Client { headers: HeaderMap::new(), ..client.clone() },
            credentials: snapshot.servers().filter_map(credential).collect(),
            signed_out: self.signed_out(client),
            closing: self.closing.clone(),
            catalog,
            lists: offered.map(|kind| (kind, view.rendered(kind, client.policy()).fingerprint)).collect(),
            subscription: None,
            ready: VecDeque::new(),
        })
    }

    fn signed_out(&self, client: &Client) -> BoxFuture<'static, ()> {
        let time_left = match client.principal.as_ref().and_then(|principal| principal.expires) {
            Some(expires) => expires.duration_since(SystemTime::now()).unwrap_or_default(),
            None => Duration::MAX,
        };
        tokio::time::timeout(time_left, self.authenticator.replaced().cancelled_owned()).map(drop).boxed()
    }
}

impl ChangeStream {
    /// The next message, or `None` once the session has ended or the gateway is closing. Cancel-safe.
    pub(super) async fn next(&mut self) -> Option<String> {
        loop {
            if let Some(text) = self.ready.pop_front() {
                return Some(text);
            }
            tokio::select! {
                Ok(()) = self.catalog.changed() => self.compare_lists(),
                Some(update) = self.registration.updates.recv() => self.pass_on(&update),
                () = self.registration.ended.cancelled() => return None,
                () = &mut self.signed_out => return None,
                () = self.closing.cancelled() => return None,
            }
        }
    }

    pub(super) fn frames(self) -> impl Stream<Item = String> + Send {
        stream::unfold(self, async |mut changes| {
            let text = changes.next().await?;
            Some((sse::message(None, &text), changes))
        })
    }

    /// Announces the lists that have changed since they were `listed`, as they may while a session has no stream.
    pub(super) fn catch_up(&mut self, listed: &HashMap<ListKind, u128>) {
        for (kind, known) in &mut self.lists {
            *known = listed.get(kind).copied().unwrap_or(*known);
        }
        self.compare_lists();
    }

    fn compare_lists(&mut self) {
        let snapshot = self.catalog.borrow_and_update().clone();
        let view = snapshot.view(&self.client.endpoint, self.client.era());
        // Resources and their templates share a notification.
        let mut notifications = Vec::new();
        for (kind, known) in &mut self.lists {
            let current =
                view.as_ref().map_or(0, |view| view.rendered(*kind, self.client.policy()).fingerprint);
            if *known != current && !notifications.contains(&kind.changed()) {
                notifications.push(kind.changed());
            }
            *known = current;
        }
        for method in notifications {
            self.push(method, Object::default());
        }
    }

    fn pass_on(&mut self, update: &ResourceUpdate) {
        let era =
            self.catalog.borrow().server(&update.server).map(|server| server.era_for(self.client.era()));
        let credential = self.credentials.iter().find(|(server, _)| *server == update.server);
        let is_theirs = update.credential == credential.map(|(_, credential)| *credential)
            && update.owner.as_ref().is_none_or(|owner| owner.is(&self.client.caller));
        // It may be about something within what was subscribed to.
        let is_allowed =
            self.client.policy().is_none_or(|policy| policy.allows(ListKind::Resources, [&update.uri; 2]));
        if era == Some(update.era) && is_theirs && is_allowed {
            self.push(method::RESOURCE_UPDATED, Object::or_empty(Some(&update.params)));
        }
    }

    /// Queues a notification for the client.
    pub(super) fn push(&mut self, method: &str, params: Object<'_>) {
        let params = self.tagged(params);
        let params = if params.as_str() == "{}" { None } else { Some(&params) };
        self.ready.push_back(message::notification(method, params));
    }

    /// Adds the subscription's id, if there is one.
    pub(super) fn tagged(&self, mut params: Object<'_>) -> Json {
        if let Some(id) = &self.subscription {
            let mut tags = params.nested(meta::KEY).unwrap_or_default();
            tags.set(meta::SUBSCRIPTION_ID, id);
            params.put(meta::KEY, tags.to_json());
        }
        params.to_json()
    }
}
