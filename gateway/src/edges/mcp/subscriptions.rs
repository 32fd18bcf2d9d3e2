//! Subscriptions to resources: a session's, and those of a `subscriptions/listen`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use mcpq_bus::{Bus, Notice, Session, SessionId};
use mcpq_protocol::{Error, Id, Json, Object, Outcome, Request, ServerName, message, method, sse};
use serde_json::json;

use super::changes::ChangeStreams;
use super::session;
use crate::http::reply;
use crate::pipeline::{Pipeline, ReplyMode};
use crate::request::{Client, ParsedRequest};
use crate::state::catalog::uris;
use crate::state::events::{StreamRegistration, watch_resources};
use crate::state::settings::LiveSettings;

const MAX_URI: usize = 8192;
/// How long a subscription counts towards its caller's share of the bus, since its end may be on another gateway.
const COUNTED_FOR: Duration = Duration::from_secs(3600);
/// How long an acknowledgement waits for the servers to subscribe. Those that are later still do.
const SUBSCRIBE_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Subscriptions {
    pub(crate) bus: Bus,
    pub(crate) pipeline: Arc<Pipeline>,
    pub(crate) changes: Arc<ChangeStreams>,
    pub(crate) settings: LiveSettings,
}

impl Subscriptions {
    /// `resources/subscribe`, for a session whose state is `state`.
    pub(super) async fn add(
        &self,
        client: &Client,
        request: &ParsedRequest<'_>,
        session: SessionId,
        state: &Session,
    ) -> Result<Outcome, Error> {
        let uri = request.required("uri")?;
        let limit = self.settings.load().limits.max_subscriptions;
        if state.subscriptions.len() >= limit && !state.subscriptions.contains_key(&*uri) {
            return Err(Error::too_large(format!("a session may subscribe to {limit} resources")));
        }
        let (server, outcome) = self.subscribe_at_server(client, request.id, &uri).await?;
        if !matches!(outcome, Outcome::Result(_)) {
            return Ok(outcome);
        }
        self.bus.set_subscribed(session, &uri, Some(&server)).await?;
        Ok(Outcome::Result(Json::empty_object()))
    }

    /// A session's GET stream.
    pub(super) async fn session_stream(
        &self,
        client: &Client,
        session: SessionId,
    ) -> Result<Response, Error> {
        // Registered before the session is read, so that no subscription falls between the two.
        let mut changes = self.changes.open(client).await?;
        let subscriptions = session::read(&self.bus, client).await?.subscriptions;
        self.changes.take_over(&mut changes, client, session).await?;
        changes.registration.subscribe(subscriptions.clone());
        watch_resources(&self.bus, subscriptions).await;
        self.bus.announce(Notice::StreamOpened { session, stream: changes.registration.id }).await?;
        Ok(reply::stream(changes.frames(), self.settings.load().gateway.keep_alive))
    }

    /// `subscriptions/listen`.
    pub(super) async fn listen(
        &self,
        client: &Client,
        request: &ParsedRequest<'_>,
    ) -> Result<Response, Error> {
        let Some(filter) = request.params.object("notifications") else {
            return Err(Error::InvalidParams("Invalid params: `notifications` must be an object".into()));
        };
        let limit = self.settings.load().limits.max_subscriptions;
        if filter.json("resourceSubscriptions").and_then(|uris| uris.item_count()) > Some(limit) {
            return Err(Error::too_large(format!("a stream may subscribe to {limit} resources")));
        }
        let uris: Vec<String> = match filter.read::<Option<_>>("resourceSubscriptions") {
            None if filter.has("resourceSubscriptions") => {
                return Err(Error::InvalidParams(
                    "Invalid params: `resourceSubscriptions` must be a list of URIs".into(),
                ));
            }
            uris => uris.flatten().unwrap_or_default(),
        };
        let mut changes = self.changes.open(client).await?;
        changes.subscription = Some(request.id.clone());
        changes.lists.retain(|(kind, _)| filter.read(kind.filter()) == Some(true));
        let subscribed = self.subscribe_stream(&changes.registration, client, request.id, uris).await?;

        let mut honoured = Object::default();
        for (kind, _) in &changes.lists {
            honoured.set(kind.filter(), &true);
        }
        if !subscribed.is_empty() {
            honoured.set("resourceSubscriptions", &subscribed);
        }
        let mut acknowledgement = Object::default();
        acknowledgement.set("notifications", &honoured);
        changes.push(method::ACKNOWLEDGED, acknowledgement);

        let mut result = Object::default();
        result.set("resultType", "complete");
        let last = sse::message(None, &message::response(Some(request.id), Ok(&changes.tagged(result))));
        Ok(reply::stream(
            changes.frames().chain(stream::iter([last])),
            self.settings.load().gateway.keep_alive,
        ))
    }

    /// Subscribes a stream to those of `uris` that the client may read, and gives those that no server
    /// refused.
    async fn subscribe_stream(
        &self,
        stream: &StreamRegistration,
        client: &Client,
        id: &Id,
        uris: Vec<String>,
    ) -> Result<Vec<String>, Error> {
        let mut allowed = BTreeMap::new();
        for uri in uris {
            let request = subscribe_request(id, &uri)?;
            if let Ok(server) = self.pipeline.authorised_server(client, &ParsedRequest::new(&request)).await {
                allowed.insert(uri, server);
            }
        }
        stream.subscribe(allowed.clone());
        let unless_refused = |uri: String| async move {
            match tokio::time::timeout(SUBSCRIBE_TIMEOUT, self.subscribe_at_server(client, id, &uri)).await {
                Ok(Ok((_, Outcome::Error(_)))) => None,
                _ => Some(uri),
            }
        };
        Ok(join_all(allowed.into_keys().map(unless_refused)).await.into_iter().flatten().collect())
    }

    /// Has a resource's server subscribe to it. Gives that server, and its answer.
    async fn subscribe_at_server(
        &self,
        client: &Client,
        id: &Id,
        uri: &str,
    ) -> Result<(ServerName, Outcome), Error> {
        let request = subscribe_request(id, uri)?;
        let request = ParsedRequest::new(&request);
        let server = self.pipeline.authorised_server(client, &request).await?;
        // The session, the watch and a notice each have the URI.
        self.bus.make_room(client.party, 3 * uri.len(), COUNTED_FOR)?;
        // The watch reaches every worker. The call reaches one, and tells when it has taken effect.
        self.bus.watch(&server, &[uris::at_server(uri, &server).into()]).await?;
        let mut call = self.pipeline.dispatch(client, &request, ReplyMode::Single).await?;
        Ok((server, call.outcome().await?))
    }
}

fn subscribe_request(id: &Id, uri: &str) -> Result<Request, Error> {
    if uri.len() > MAX_URI {
        return Err(Error::too_large(format!("a URI to subscribe to may be {MAX_URI} bytes long")));
    }
    Ok(Request {
        id: id.clone(),
        method: method::SUBSCRIBE.into(),
        params: Some(Json::of(&json!({ "uri": uri }))),
    })
}
