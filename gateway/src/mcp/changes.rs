//! The long-lived streams that tell of changed lists and updated resources: a session's GET stream,
//! and `subscriptions/listen`.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use futures_util::future::join_all;
use futures_util::{Stream, StreamExt, stream};
use mcpq_bus::{Caller, ResourceUpdate};
use mcpq_protocol::{
    Error, Failure, Id, Json, ListKind, Object, Outcome, Reason, Request, ServerName, message, meta, method,
    sse,
};
use serde_json::json;
use tokio::sync::watch;

use crate::catalog::Snapshot;
use crate::client::Client;
use crate::endpoint::Endpoint;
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
    endpoint: Endpoint,
    caller: Caller,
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
        let full = || Failure::not_run(Reason::Overloaded, "this gateway has as many streams as it may");
        let tap = Tap::open(core, client.caller.session).ok_or_else(full)?;
        let mut catalog = core.catalog.changes();
        let snapshot = catalog.borrow_and_update().clone();
        let view = snapshot.view(&client.endpoint, client.era())?;
        let lists = ListKind::ALL
            .into_iter()
            .filter(|kind| view.offers(kind.capability()))
            .map(|kind| (kind, view.rendered(kind).1));
        let (endpoint, caller) = (client.endpoint.clone(), client.caller.clone());
        Ok(Self {
            core: core.clone(),
            tap,
            endpoint,
            caller,
            catalog,
            lists: lists.collect(),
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
                () = self.core.phases.closing.cancelled() => return None,
            }
        }
    }

    pub(super) fn frames(self) -> impl Stream<Item = String> + Send {
        stream::unfold(self, async |mut changes| Some((sse::message(None, &changes.next().await?), changes)))
    }

    fn compare_lists(&mut self) {
        let snapshot = self.catalog.borrow_and_update().clone();
        let view = snapshot.view(&self.endpoint, self.caller.revision.era());
        let mut changed = Vec::new();
        for (kind, known) in &mut self.lists {
            let current = view.as_ref().map_or(0, |view| view.rendered(*kind).1);
            if std::mem::replace(known, current) != current && !changed.contains(&kind.changed()) {
                changed.push(kind.changed());
            }
        }
        changed.into_iter().for_each(|method| self.push(method, Object::default()));
    }

    fn pass_on(&mut self, update: &ResourceUpdate) {
        let era = self
            .catalog
            .borrow()
            .server(&update.server)
            .map(|server| server.era_for(self.caller.revision.era()));
        if era == Some(update.era) && update.owner.as_ref().is_none_or(|owner| owner.is(&self.caller)) {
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

/// Has a resource's server subscribe to it. Gives that server, or its refusal.
pub(super) async fn subscribe(
    core: &Arc<Core>,
    client: &Client,
    id: &Id,
    uri: &str,
) -> Result<Result<ServerName, Outcome>, Error> {
    let request = subscription_request(id, uri)?;
    let server = with_ask!(request, |ask| pipeline::resolve(core, client, ask).await?.server);
    // The watch reaches every worker. The call reaches one, and tells when it has taken effect.
    core.bus.watch(&server.name, &[uri.into()]).await?;
    Ok(
        match with_ask!(request, |ask| pipeline::dispatch(core, client, ask, Channel::Single)
            .await?
            .outcome()
            .await?)
        {
            Outcome::Result(_) => Ok(server.name.clone()),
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
            with_ask!(request, |ask| pipeline::resolve(core, client, ask).await)
                .map(|it| (uri.clone(), it.server.name.clone())),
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
