//! The long-lived streams that tell of changed lists and updated resources: a session's GET stream,
//! and `subscriptions/listen`.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use futures_util::{Stream, StreamExt, stream};
use mcpq_bus::{Caller, ResourceUpdate, Token};
use mcpq_protocol::{
    Error, Id, Json, ListKind, Object, Outcome, Request, ServerName, message, meta, method, sse,
};
use serde_json::json;
use tokio::sync::watch;

use crate::catalog::{Server, Snapshot};
use crate::client::Client;
use crate::gateway::Core;
use crate::http::reply;
use crate::hub::Tap;
use crate::pipeline::{self, Ask, Channel, with_ask};

const MAX_URI: usize = 8192;
/// How long an acknowledgement waits for the servers to subscribe. Those that are later still do.
const SUBSCRIBE_PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Changes {
    core: Arc<Core>,
    pub(super) tap: Tap,
    /// Without its headers, which would pin the connection's read buffer.
    client: Client,
    /// A digest of the client's own credential for each server that takes one.
    credentials: Vec<(ServerName, Token)>,
    /// Resolves when the client's credential is no longer good.
    signed_out: BoxFuture<'static, ()>,
    catalog: watch::Receiver<Arc<Snapshot>>,
    /// The lists that are watched, with the fingerprint that the client knows of each.
    lists: Vec<(ListKind, u128)>,
    /// The id of the `subscriptions/listen`, which every message must carry.
    subscription: Option<Id>,
    ready: VecDeque<String>,
}

impl Changes {
    /// Watches every list.
    pub(super) async fn open(core: &Arc<Core>, client: &Client) -> Result<Self, Error> {
        core.catalog.with_endpoint(&client.endpoint).await?;

        let tap = Tap::open(core, client.caller.session)?;
        let mut catalog = core.catalog.changes();
        let snapshot = catalog.borrow_and_update().clone();
        let view = snapshot.view(&client.endpoint, client.era())?;
        let lists = ListKind::ALL
            .into_iter()
            .filter(|kind| view.offers(kind.capability()))
            .map(|kind| (kind, view.rendered(kind, client.policy()).1));
        let credential = |server: &Arc<Server>| {
            Caller { forwarded: client.forwarded(&server.terms().forward_headers), ..Caller::default() }
                .credential()
                .map(|it| (server.name.clone(), it))
        };
        let (credentials, signed_out) =
            (snapshot.servers().filter_map(credential).collect(), signed_out(core, client));
        let (lists, client) = (lists.collect(), Client { headers: Default::default(), ..client.clone() });
        Ok(Self {
            core: core.clone(),
            tap,
            client,
            credentials,
            signed_out,
            catalog,
            lists,
            subscription: None,
            ready: VecDeque::new(),
        })
    }

    /// The next message, or `None` once the session has ended or the gateway is closing. Cancel-safe.
    pub(super) async fn next(&mut self) -> Option<String> {
        loop {
            if let Some(text) = self.ready.pop_front() {
                return Some(text);
            }
            tokio::select! {
                            Ok(()) = self.catalog.changed() => self.compare_lists(),
                            Some(update) = self.tap.updates.recv() => self.pass_on(&update),
                            () = self.tap.ended.cancelled() => return None,
            () = &mut self.signed_out => return None,
                            () = self.core.phases.closing.cancelled() => return None,
                        }
        }
    }

    pub(super) fn frames(self) -> impl Stream<Item = String> + Send {
        stream::unfold(self, async |mut changes| Some((sse::message(None, &changes.next().await?), changes)))
    }

    fn compare_lists(&mut self) {
        let snapshot = self.catalog.borrow_and_update().clone();
        let view = snapshot.view(&self.client.endpoint, self.client.era());
        let mut changed = Vec::new();
        for (kind, known) in &mut self.lists {
            let current = view.as_ref().map_or(0, |view| view.rendered(*kind, self.client.policy()).1);
            if std::mem::replace(known, current) != current && !changed.contains(&kind.changed()) {
                changed.push(kind.changed());
            }
        }
        changed.into_iter().for_each(|method| self.push(method, Object::default()));
    }

    fn pass_on(&mut self, update: &ResourceUpdate) {
        let era =
            self.catalog.borrow().server(&update.server).map(|server| server.era_for(self.client.era()));
        let credential = self
            .credentials
            .iter()
            .find(|(server, _)| *server == update.server)
            .map(|(_, credential)| *credential);
        let is_theirs = update.credential == credential
            && update.owner.as_ref().is_none_or(|owner| owner.is(&self.client.caller));
        // It may be about something within what was subscribed to.
        let is_allowed =
            self.client.policy().is_none_or(|policy| policy.allows(ListKind::Resources, [&update.uri; 2]));
        if era == Some(update.era) && is_theirs && is_allowed {
            self.push(method::RESOURCE_UPDATED, Object::or_empty(Some(&update.params)));
        }
    }

    fn push(&mut self, method: &str, params: Object<'_>) {
        let params = self.tagged(params);
        self.ready.push_back(message::notification(method, Some(&params).filter(|it| it.as_str() != "{}")));
    }

    fn tagged(&self, mut params: Object<'_>) -> Json {
        if let Some(id) = &self.subscription {
            let mut tags = params.object(meta::KEY).unwrap_or_default();
            tags.set(meta::SUBSCRIPTION_ID, id);
            let tags = tags.to_json();
            params.put(meta::KEY, tags);
        }
        params.to_json()
    }
}

fn signed_out(core: &Core, client: &Client) -> BoxFuture<'static, ()> {
    let replaced = core.settings.load().access.replaced.clone();
    let expires = client.principal.as_ref().and_then(|principal| principal.expires);
    let left = expires.map_or(Duration::MAX, |expires| {
        expires.duration_since(std::time::SystemTime::now()).unwrap_or_default()
    });
    tokio::time::timeout(left, replaced.cancelled_owned()).map(drop).boxed()
}

/// Has a resource's server subscribe to it. Gives that server, or its refusal.
pub(super) async fn subscribe(
    core: &Arc<Core>,
    client: &Client,
    id: &Id,
    uri: &str,
) -> Result<Result<ServerName, Outcome>, Error> {
    let request = subscription_request(id, uri)?;
    let server = with_ask!(request, |ask| pipeline::authorised_server(core, client, ask).await)?;
    // The watch reaches every worker. The call reaches one, and tells when it has taken effect.
    core.bus.watch(&server, &[uri.into()]).await?;
    Ok(
        match with_ask!(request, |ask| pipeline::dispatch(core, client, ask, Channel::Single)
            .await?
            .outcome()
            .await?)
        {
            Outcome::Result(_) => Ok(server),
            refusal => Err(refusal),
        },
    )
}

fn subscription_request(id: &Id, uri: &str) -> Result<Request, Error> {
    if uri.len() > MAX_URI {
        return Err(Error::too_large(format!("a URI to subscribe to may be {MAX_URI} bytes long")));
    }
    Ok(Request {
        id: id.clone(),
        method: method::SUBSCRIBE.into(),
        params: Some(Json::of(&json!({ "uri": uri }))),
    })
}

pub(super) async fn listen(core: &Arc<Core>, client: &Client, ask: &Ask<'_>) -> Result<Response, Error> {
    let filter = ask
        .params
        .object("notifications")
        .ok_or_else(|| Error::InvalidParams("Invalid params: `notifications` must be an object".into()))?;
    let uris: Vec<String> = filter.read("resourceSubscriptions").unwrap_or_default();
    let settings = core.settings.load_full();
    if uris.len() > settings.limits.max_subscriptions {
        return Err(Error::too_large(format!(
            "a stream may subscribe to {} resources",
            settings.limits.max_subscriptions
        )));
    }
    let mut changes = Changes::open(core, client).await?;
    changes.subscription = Some(ask.id.clone());
    changes.lists.retain(|(kind, _)| filter.read(kind.filter()) == Some(true));

    let mut subscriptions = BTreeMap::new();
    for uri in &uris {
        let request = subscription_request(ask.id, uri)?;
        subscriptions.extend(
            with_ask!(request, |ask| pipeline::authorised_server(core, client, ask).await)
                .map(|server| (uri.clone(), server)),
        );
    }
    changes.tap.subscribe(subscriptions.clone());
    let is_honoured = |uri: String| async move {
        let answer = tokio::time::timeout(SUBSCRIBE_PATIENCE, subscribe(core, client, ask.id, &uri)).await;
        (!matches!(answer, Ok(Ok(Err(Outcome::Error(_)))))).then_some(uri)
    };
    let subscriptions: Vec<_> =
        join_all(subscriptions.into_keys().map(is_honoured)).await.into_iter().flatten().collect();

    let (mut honoured, mut params) = (Object::default(), Object::default());
    changes.lists.iter().for_each(|(kind, _)| honoured.set(kind.filter(), &true));
    if !subscriptions.is_empty() {
        honoured.set("resourceSubscriptions", &subscriptions);
    }
    params.set("notifications", &honoured);
    changes.push(method::ACKNOWLEDGED, params);

    let mut result = Object::default();
    result.set("resultType", "complete");
    let farewell = sse::message(None, &message::response(Some(ask.id), Ok(&changes.tagged(result))));
    Ok(reply::stream(changes.frames().chain(stream::iter([farewell])), settings.gateway.keep_alive))
}
