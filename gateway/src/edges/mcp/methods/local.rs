//! The requests that a gateway answers by itself, from the catalog or the session.

use std::sync::Arc;

use mcpq_bus::Bus;
use mcpq_protocol::{Era, Error, Json, ListKind, Object, Outcome, Revision, meta, method};

use crate::edges::mcp::session;
use crate::edges::mcp::subscriptions::Subscriptions;
use crate::pipeline::search;
use crate::request::{Client, ParsedRequest};
use crate::state::catalog::{self, Catalog, View};

/// A list may be reused this long by a client that is not listening for changes.
const LIST_TTL_MS: u64 = 10_000;

pub(crate) struct LocalMethods {
    pub(crate) bus: Bus,
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) subscriptions: Arc<Subscriptions>,
}

pub(super) fn answers(method: &str) -> bool {
    method::is_handshake_only(method)
        || matches!(method, method::DISCOVER | method::LISTEN)
        || ListKind::listed_by(method).is_some()
}

impl LocalMethods {
    pub(super) async fn answer(
        &self,
        client: &Client,
        request: &ParsedRequest<'_>,
    ) -> Result<Outcome, Error> {
        let state = session::read(&self.bus, client).await?;
        self.catalog.note_use(client).await;
        let session = || {
            client
                .caller
                .session
                .ok_or_else(|| Error::InvalidRequest(format!("{} needs a session", request.method)))
        };
        let result = match request.method {
            method::PING => {
                self.catalog.with_endpoint(&client.endpoint).await?;
                Json::empty_object()
            }
            method::SET_LEVEL => {
                self.set_level(client, request).await?;
                Json::empty_object()
            }
            method::SUBSCRIBE => return self.subscriptions.add(client, request, session()?, &state).await,
            method::UNSUBSCRIBE => {
                self.bus.set_subscribed(session()?, &request.required("uri")?, None).await?;
                Json::empty_object()
            }
            method::INITIALIZE => return Err(Error::InvalidRequest("initialize must be sent alone".into())),
            // On HTTP+SSE, a client that probes for the stateless era takes "not found" as its cue for the
            // handshake.
            method::DISCOVER if client.caller.session.is_none() => self.discover(client).await?,
            other => {
                let kind = ListKind::listed_by(other).ok_or_else(|| Error::MethodNotFound(other.into()))?;
                self.list(client, request, kind).await?
            }
        };
        Ok(Outcome::Result(result))
    }

    async fn set_level(&self, client: &Client, request: &ParsedRequest<'_>) -> Result<(), Error> {
        let Some(level) = request.params.read("level") else {
            return Err(Error::InvalidParams("Invalid params: `level` is unknown".into()));
        };
        if let Some(session) = client.caller.session {
            self.bus.set_level(session, level).await?;
        }
        Ok(())
    }

    async fn discover(&self, client: &Client) -> Result<Json, Error> {
        let snapshot = self.catalog.with_endpoint(&client.endpoint).await?;
        let view = snapshot.view(&client.endpoint, Era::Stateless)?;
        let mut result = Object::default();
        // Without a session or a credential, nothing would tie such a server's state to this client.
        let needs_session =
            client.principal.is_none() && view.servers().any(|server| server.terms().per_session);
        let offered =
            Revision::ALL.into_iter().filter(|revision| !needs_session || revision.era() == Era::Handshake);
        result.set("supportedVersions", &offered.collect::<Vec<_>>());
        result.put("capabilities", catalog::capabilities(view));
        if let Some(instructions) = catalog::instructions(view, client.policy()) {
            result.set("instructions", &instructions);
        }
        Ok(with_cache_hints(result, view))
    }

    /// A list goes out whole: pages would have to come from one snapshot, on any gateway.
    async fn list(
        &self,
        client: &Client,
        request: &ParsedRequest<'_>,
        kind: ListKind,
    ) -> Result<Json, Error> {
        if request.params.raw("cursor").is_some_and(|cursor| !matches!(cursor.get(), "null" | "\"\"")) {
            return Err(Error::InvalidParams(
                "Invalid params: lists come whole, so no `cursor` is valid".into(),
            ));
        }
        let snapshot = self.catalog.fresh_for(client).await?;
        let view = self.catalog.view_of(&snapshot, client).await?;
        if !view.offers(kind.capability()) {
            return Err(Error::MethodNotFound(request.method.into()));
        }
        let items = match kind {
            ListKind::Tools => search::offered_tools(view, client.policy()),
            ListKind::Resources => {
                let items = view.rendered(kind, client.policy()).into_owned().items;
                // With the bus away, lists are still served.
                self.catalog.links(view, client).correct_list(&items).await.ok().flatten().unwrap_or(items)
            }
            _ => view.rendered(kind, client.policy()).into_owned().items,
        };
        if let Some(session) = client.caller.session {
            // Streams do not compare the lists for a credential of the caller's own, which take a call to read.
            let shared = if snapshot.forward_headers.is_empty() {
                snapshot.clone()
            } else {
                self.catalog.with_own_lists(client, self.catalog.current()).await
            };
            let fingerprint =
                shared.view(&client.endpoint, client.era())?.rendered(kind, client.policy()).fingerprint;
            // At worst, a later stream announces a change that the client knows of.
            let _ = self.bus.set_listed(session, kind, fingerprint).await;
        }
        let mut result = Object::default();
        result.put(kind.field(), items);
        Ok(if client.era() == Era::Stateless { with_cache_hints(result, view) } else { result.to_json() })
    }
}

fn with_cache_hints(mut result: Object<'_>, view: &View) -> Json {
    let mut meta = Object::default();
    meta.put(meta::SERVER_INFO, catalog::server_info(view));
    result.set("resultType", "complete");
    result.set("ttlMs", &LIST_TTL_MS);
    // What a list holds can depend on who asks.
    result.set("cacheScope", "private");
    result.set(meta::KEY, &meta);
    result.to_json()
}
