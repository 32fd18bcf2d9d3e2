//! The admin API. What it changes is on the bus, so it holds for the whole cluster, and each change is audited.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{ConnectInfo, FromRequestParts, Path, Query, Request};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post};
use bytes::Bytes;
use http::StatusCode;
use http::header::{CONTENT_TYPE, USER_AGENT};
use mcpq_bus::audit::Record;
use mcpq_bus::{Control, Definition, Scope, Token};
use mcpq_protocol::{Json, ListKind, Object, ServerName};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::problem::Problem;
use super::state::AdminState;
use super::status::ClusterStatus;

const MAX_RECORDS: usize = 10_000;

type Answer = Result<Response, Problem>;

/// An operator's request.
struct Operator {
    state: Arc<AdminState>,
    address: SocketAddr,
    user_agent: Option<String>,
}

/// A server, or one of its tools by the server's own name for it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Subject {
    server: ServerName,
    tool: Option<String>,
    /// For a switch.
    on: Option<bool>,
    /// For a pin.
    version: Option<String>,
    /// For a grant.
    principal: Option<String>,
    toolset: Option<String>,
    duration: Option<String>,
}

/// A worker serves only the status: it has no audit trail to put an action in.
pub(super) fn router(is_gateway: bool) -> Router<Arc<AdminState>> {
    let router = Router::new()
        .route("/status", get(async |it: Operator| ok(&ClusterStatus::read(&it.state.bus).await?)));
    if !is_gateway {
        return router;
    }
    router
        .route("/approvals", get(async |it: Operator| ok(&it.state.bus.approval_requests().await?)))
        .route("/approvals/{id}/{decision}", post(decide))
        .route("/grants", get(async |it: Operator| ok(&it.state.bus.grants().await?)).post(grant))
        .route("/grants/{id}", delete(revoke))
        .route("/pins", get(changed_tools).post(accept))
        .route("/switches", get(switched_off).post(switch))
        .route("/cache/invalidate", post(invalidate))
        .route("/audit", get(audit))
        .route(
            "/activity",
            get(async |it: Operator| ok(&it.state.gateway.as_ref().map(|gateway| gateway.activity()))),
        )
        .route("/mcp", post(mcp))
}

fn ok(body: &impl Serialize) -> Answer {
    Ok(([(CONTENT_TYPE, "application/json")], Json::of(body).as_str().to_owned()).into_response())
}

fn read<T: DeserializeOwned>(body: &[u8]) -> Result<T, Problem> {
    serde_json::from_slice(body).map_err(|cause| bad(&cause.to_string()))
}

fn bad(message: &str) -> Problem {
    Problem(StatusCode::BAD_REQUEST, message.into())
}

fn missing(what: &str) -> Problem {
    Problem(StatusCode::NOT_FOUND, format!("there is no such {what}"))
}

impl Operator {
    fn record(
        &self,
        kind: &str,
        action: &str,
        server: &ServerName,
        tool: Option<&str>,
        detail: Option<String>,
    ) {
        let (server, tool, principal) =
            (Some(server.to_string()), tool.map(String::from), Some("admin:api".into()));
        let (address, user_agent) = (Some(self.address.ip()), self.user_agent.clone());
        let record = Record {
            outcome: "ok".into(),
            principal,
            server,
            tool,
            detail,
            address,
            user_agent,
            ..Record::new(kind, action)
        };
        self.state.gateway.iter().for_each(|gateway| gateway.audit(record.clone()));
    }

    fn record_scope(&self, action: &str, scope: &Scope, more: &str) {
        let toolset = scope.toolset.as_ref().map(|name| format!(" through {name}")).unwrap_or_default();
        let detail = format!("for {}{toolset}{more}", scope.principal.as_deref().unwrap_or("anonymous"));
        self.record("grant", action, &scope.server, Some(&scope.tool), Some(detail));
    }

    /// The server's definition. A misspelt name is refused, rather than quietly having no effect.
    async fn definition(&self, subject: &Subject) -> Result<Definition, Problem> {
        let definition =
            self.state.bus.definition(&subject.server).await?.ok_or_else(|| missing("server"))?;
        let mut tools = definition.listings.iter().flat_map(|(_, listing)| listing.items(ListKind::Tools));
        let is_listed = |name: &String| {
            tools.any(|tool| Object::or_empty(Some(tool)).string("name").as_deref() == Some(name))
        };
        // A server may list some tools only to those who are signed in.
        let is_known = subject.tool.as_ref().is_none_or(is_listed)
            || !definition.terms.forward_headers.is_empty()
            || subject.on == Some(true);
        if is_known {
            Ok(definition)
        } else {
            Err(missing("tool; give the server's own name for it, without the prefix"))
        }
    }
}

async fn decide(it: Operator, Path((id, decision)): Path<(Token, String)>) -> Answer {
    let approved = [("approve", true), ("deny", false)]
        .into_iter()
        .find(|it| it.0 == decision)
        .ok_or_else(|| missing("decision"))?
        .1;
    let request = it.state.bus.decide(id, approved).await?.ok_or_else(|| missing("request"))?;
    it.record_scope(&decision, &request.scope, &format!(", request {id}"));
    ok(&request)
}

async fn grant(it: Operator, body: Bytes) -> Answer {
    let subject: Subject = read(&body)?;
    it.definition(&subject).await?;
    let life = subject
        .duration
        .and_then(|text| humantime::parse_duration(&text).ok())
        .filter(|it| (1..=366 * 86_400_000).contains(&it.as_millis()));
    let life = life.ok_or_else(|| bad("`duration` must be a time of up to a year, such as 8h"))?;
    let principal = subject
        .principal
        .ok_or_else(|| bad("`principal` is needed; it is `anonymous` where there is no auth"))?;
    let (principal, tool) = (
        Some(principal).filter(|name| name != "anonymous"),
        subject.tool.ok_or_else(|| bad("`tool` is needed"))?,
    );
    let grant = it
        .state
        .bus
        .grant(Scope { principal, toolset: subject.toolset, server: subject.server, tool }, life)
        .await?;
    it.record_scope("grant", &grant.scope, &format!(", until {}", grant.expires));
    ok(&grant)
}

async fn revoke(it: Operator, Path(id): Path<Token>) -> Answer {
    let grant = it.state.bus.revoke(id).await?.ok_or_else(|| missing("grant"))?;
    it.record_scope("revoke", &grant.scope, "");
    ok(&grant)
}

async fn changed_tools(it: Operator) -> Answer {
    let (bus, mut changes) = (&it.state.bus, Vec::new());
    for control in
        bus.controls().await?.into_values().filter(|control| matches!(control, Control::Pins { .. }))
    {
        let server = control.server();
        if let (Some(pins), Some(definition)) =
            (bus.pins(server).await?, bus.definition(server).await?.filter(|it| it.terms.pin))
        {
            let describe = |it: mcpq_bus::Change| json!({ "server": server, "tool": it.tool, "version": it.version, "pinned": it.pinned, "current": it.current });
            changes.extend(pins.changes(&definition).into_iter().map(describe));
        }
    }
    ok(&changes)
}

async fn accept(it: Operator, body: Bytes) -> Answer {
    let subject: Subject = read(&body)?;
    let (definition, mut pins) =
        (it.definition(&subject).await?, it.state.bus.pins(&subject.server).await?.unwrap_or_default());
    let change = pins
        .changes(&definition)
        .into_iter()
        .find(|change| definition.terms.pin && Some(&change.tool) == subject.tool.as_ref())
        .ok_or_else(|| missing("change"))?;
    if subject.version.is_some_and(|seen| seen != change.version) {
        return Err(Problem(
            StatusCode::CONFLICT,
            "the definition has changed again; look at it once more".into(),
        ));
    }
    pins.accept(&change.tool, &definition);
    it.state.bus.set_pins(&subject.server, &pins, false).await?;
    it.record(
        "admin",
        "accept",
        &subject.server,
        Some(&change.tool),
        Some(format!("version {}", change.version)),
    );
    ok(&change)
}

async fn switched_off(it: Operator) -> Answer {
    let off = |control| {
        if let Control::Switch { server, tool, on: false } = control {
            Some(json!({ "server": server, "tool": tool }))
        } else {
            None
        }
    };
    ok(&it.state.bus.controls().await?.into_values().filter_map(off).collect::<Vec<_>>())
}

async fn switch(it: Operator, body: Bytes) -> Answer {
    let subject: Subject = read(&body)?;
    it.definition(&subject).await?;
    let (Subject { server, tool, .. }, on) = (&subject, subject.on.ok_or_else(|| bad("`on` is needed"))?);
    it.state
        .bus
        .set_control(&Control::Switch { server: server.clone(), tool: tool.clone(), on }, false)
        .await?;
    it.record("admin", if on { "enable" } else { "disable" }, server, tool.as_deref(), None);
    ok(&json!({ "server": server, "tool": tool, "on": on }))
}

async fn invalidate(it: Operator, body: Bytes) -> Answer {
    let subject: Subject = read(&body)?;
    it.definition(&subject).await?;
    it.state.bus.invalidate(&subject.server, subject.tool.as_deref()).await?;
    it.record("admin", "invalidate", &subject.server, subject.tool.as_deref(), None);
    ok(&json!({ "server": subject.server, "tool": subject.tool }))
}

async fn audit(it: Operator, Query(mut query): Query<mcpq_audit::Query>) -> Answer {
    query.limit = if query.limit == 0 { 100 } else { query.limit.min(MAX_RECORDS) };
    if let Some(since) = &mut query.since {
        let time = humantime::parse_rfc3339_weak(since).map_err(|_| {
            Problem(
                StatusCode::BAD_REQUEST,
                "`since` must be a time in UTC, such as 2026-01-31T12:00:00Z".into(),
            )
        })?;
        *since = humantime::format_rfc3339_millis(time).to_string();
    }
    let settings = it.state.audit.borrow().clone();
    match mcpq_audit::read(&settings, &query).await {
        Ok(records) => ok(&records),
        Err(cause @ mcpq_audit::Error::NoSink) => Err(Problem(StatusCode::NOT_FOUND, cause.to_string())),
        Err(cause) => Err(Problem(StatusCode::SERVICE_UNAVAILABLE, cause.to_string())),
    }
}

async fn mcp(it: Operator, request: Request) -> Answer {
    Ok(it
        .state
        .gateway
        .as_ref()
        .ok_or_else(|| missing("gateway"))?
        .serve_operator(request, it.address.ip())
        .await)
}

impl FromRequestParts<Arc<AdminState>> for Operator {
    type Rejection = Problem;

    async fn from_request_parts(
        parts: &mut http::request::Parts,
        state: &Arc<AdminState>,
    ) -> Result<Self, Problem> {
        let ConnectInfo(address) = *parts.extensions.get().ok_or_else(|| bad("the peer is unknown"))?;
        let user_agent = parts
            .headers
            .get(USER_AGENT)
            .and_then(|it| it.to_str().ok())
            .map(|it| it.chars().take(512).collect());
        Ok(Self { state: state.clone(), address, user_agent })
    }
}
