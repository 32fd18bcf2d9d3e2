//! What every source provides once it is started, and how it fails.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use async_trait::async_trait;
use mcpq_bus::{Handle, Owner, ResourceUpdate};
use mcpq_config::{Server, Source};
use mcpq_protocol::{Era, Failure, Json, Listing, Outcome, Reason, TraceContext};
use serde_json::json;
use tokio::sync::{Notify, mpsc};

use crate::Toolbox;
use crate::credentials::Credentials;
use crate::declared::Declared;
use crate::mcp::{Acquaintance, Upstream};
use crate::openapi::Api;

/// A running source: a child process, an upstream session, a set of Rust tools.
#[async_trait]
pub(crate) trait Instance: Send + Sync {
    /// Runs a call once. Dropping the future cancels it at the source.
    async fn call(&self, call: &Handle, trace: &Trace) -> Result<Outcome, Broken>;

    async fn listings(&self) -> Result<Vec<(Era, Listing)>, Broken>;

    /// Subscribes to exactly these resources.
    async fn watch(&self, _uris: BTreeSet<String>) {}

    /// Resolves, with the cause, once the instance is of no more use. Cancel-safe.
    async fn ended(&self) -> String {
        std::future::pending().await
    }

    async fn stop(&self) {}
}

/// What passes between a call's span and its source.
#[derive(Default)]
pub(crate) struct Trace {
    /// To be passed on to the server.
    pub(crate) context: Option<TraceContext>,
    /// The id of the latest request to the server; 0 if there was none.
    pub(crate) request_id: AtomicU64,
}

/// A source failed to give an answer.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub(crate) struct Broken {
    /// For operators. It may name a command or a status, but no secret.
    pub(crate) cause: String,
    pub(crate) stage: Stage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// The request did not arrive, or was turned away for now.
    Unsent,
    /// The request was turned away, and would be again.
    Refused,
    /// The credentials were refused.
    Unauthorized,
    /// The request may have run.
    Sent,
}

impl Broken {
    pub(crate) fn new(stage: Stage, cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), stage }
    }

    /// What the caller is told.
    pub(crate) fn failure(may_have_run: bool) -> Failure {
        match may_have_run {
            true => Failure::maybe_run(Reason::OutcomeUnknown, "the server failed before it answered"),
            false => Failure::not_run(Reason::Unavailable, "the server cannot be reached"),
        }
    }
}

/// All that it takes to start instances of one server.
pub(crate) struct Recipe {
    pub(crate) server: Server,
    pub(crate) max_result: usize,
    pub(crate) toolbox: Option<Arc<Toolbox>>,
    pub(crate) acquaintance: Acquaintance,
    pub(crate) credentials: Credentials,
}

/// Whom an instance serves, and what it reports outside any call.
#[derive(Default)]
pub(crate) struct Signals {
    /// Set for an isolated instance.
    pub(crate) owner: Option<Owner>,
    /// The headers of the callers whom it serves, and a digest of them.
    pub(crate) forwarded: Vec<(String, String)>,
    pub(crate) credential: Option<mcpq_bus::Token>,
    /// Whether only one caller ever uses the instance.
    pub(crate) exclusive: bool,
    pub(crate) lists_changed: Notify,
    pub(crate) updates: Option<mpsc::Sender<ResourceUpdate>>,
}

impl Signals {
    pub(crate) fn resource_updated(&self, server: &Server, era: Era, uri: String, params: Json) {
        let update = ResourceUpdate {
            server: server.name.clone(),
            era,
            owner: self.owner.clone(),
            credential: self.credential,
            uri,
            params,
        };
        if self.updates.as_ref().is_some_and(|updates| updates.try_send(update).is_err()) {
            tracing::warn!(server = %server.name, "dropped a resource update: they come faster than they can be passed on");
        }
    }
}

/// The listing of a source that mcpq itself makes a server of. As with any server of the handshake era,
/// a question comes while its call is running.
pub(crate) fn own_listing(name: &mcpq_protocol::ServerName, lists: Listing) -> Vec<(Era, Listing)> {
    let info = Some(Json::of(&json!({ "name": name, "version": env!("CARGO_PKG_VERSION") })));
    let capabilities = Some(Json::of(&json!({ "tools": {}, "prompts": {}, "resources": {}, "logging": {} })));
    vec![(Era::Handshake, Listing { info, capabilities, ..lists })]
}

pub(crate) fn no_completions() -> Json {
    Json::of(&json!({ "completion": { "values": [] } }))
}

/// Stands in for a server that turns away all but signed-in callers, each of whom gets an instance of their own.
pub(crate) struct SignInFirst;

#[async_trait]
impl Instance for SignInFirst {
    async fn call(&self, _: &Handle, _: &Trace) -> Result<Outcome, Broken> {
        Ok(Failure::not_run(Reason::Denied, "this server needs the caller's own credential").into())
    }

    async fn listings(&self) -> Result<Vec<(Era, Listing)>, Broken> {
        let capabilities = Some(Json::of(&json!({ "tools": {}, "prompts": {}, "resources": {} })));
        Ok(vec![(Era::Handshake, Listing { capabilities, ..Listing::default() })])
    }
}

impl Recipe {
    /// Whether callers may bring credentials of their own.
    pub(crate) fn forwards_headers(&self) -> bool {
        self.server.source.credentials().is_some_and(|it| !it.forward_headers.is_empty())
    }

    pub(crate) fn new(server: Server, max_result: usize, toolbox: Option<Arc<Toolbox>>) -> Arc<Self> {
        Arc::new(Self {
            credentials: Credentials::new(server.source.credentials()),
            server,
            max_result,
            toolbox,
            acquaintance: Acquaintance::default(),
        })
    }

    /// Starts an instance, within the server's `startup_timeout`. With `era`, it need serve only
    /// callers of that era.
    pub(crate) async fn start(
        self: &Arc<Self>,
        signals: Arc<Signals>,
        era: Option<Era>,
    ) -> Result<Arc<dyn Instance>, Broken> {
        self.in_time("start", async {
            Ok(match (&self.server.source, &self.toolbox) {
                (Source::Rust, Some(toolbox)) => toolbox.clone() as Arc<dyn Instance>,
                (Source::OpenApi(settings), _) => Arc::new(Api::load(self.clone(), settings).await?),
                (Source::Declared(settings), _) => Arc::new(Declared::new(self.clone(), settings)),
                _ => Upstream::connect(self.clone(), signals, era).await?,
            })
        })
        .await
    }

    pub(crate) async fn listings(&self, instance: &dyn Instance) -> Result<Vec<(Era, Listing)>, Broken> {
        self.in_time("list what it offers", instance.listings()).await
    }

    async fn in_time<T>(
        &self,
        what: &str,
        work: impl Future<Output = Result<T, Broken>>,
    ) -> Result<T, Broken> {
        let limit = self.server.startup_timeout;
        let late =
            |_| Broken::new(Stage::Sent, format!("did not {what} within its startup_timeout of {limit:?}"));
        tokio::time::timeout(limit, work).await.map_err(late)?
    }
}
