//! Finds out which eras and which transport a server speaks, and opens a link for each era.

use std::sync::Arc;
use std::time::Duration;

use mcpq_config::Source;
use mcpq_protocol::{Abilities, Era, Json, Listing, Object, Outcome, Revision, code, message, meta, method};
use serde_json::json;

use super::link::Link;
use super::request::own_params;
use super::subscriptions::Subscriptions;
use super::transport::{Endpoint, Sse, Stdio, Streamable};
use crate::instance::{Broken, Recipe, Signals, Stage};

/// An old server may ignore `server/discover`, and a new one may still be starting. After this long
/// the handshake is sent too, and the first to succeed decides.
const SILENCE: Duration = Duration::from_secs(2);
/// How long a server that has answered in one era gets to answer in the other, besides its start-up time.
const SECOND_ERA: Duration = Duration::from_secs(5);

/// A link that is ready for calls.
pub(super) struct Connection {
    pub(super) link: Arc<Link>,
    /// What the server said of itself, without its lists.
    pub(super) identity: Listing,
    pub(super) subscriptions: Subscriptions,
}

impl Connection {
    pub(super) fn era(&self) -> Era {
        self.link.era().unwrap_or(Era::Handshake)
    }

    fn new(link: Arc<Link>, result: &Object<'_>, info: Option<Json>) -> Self {
        let instructions = result.string("instructions").map(String::from);
        let identity =
            Listing { info, capabilities: result.json("capabilities"), instructions, ..Listing::default() };
        Self { link, identity, subscriptions: Subscriptions::default() }
    }
}

/// Connects in every era that the server speaks or, given `caller`, in just the best one for that era.
pub(super) async fn all(
    recipe: &Arc<Recipe>,
    signals: &Arc<Signals>,
    caller: Option<Era>,
) -> Result<Vec<Connection>, Broken> {
    let dialer = Dialer { recipe, signals };
    let mut eras = recipe.server.era.map_or_else(|| recipe.acquaintance.eras.lock().clone(), |era| vec![era]);
    if eras.len() > 1 {
        eras.retain(|era| caller.is_none_or(|caller| caller == *era));
    }
    if !eras.is_empty() {
        let connections =
            futures_util::future::try_join_all(eras.into_iter().map(|era| dialer.open(era))).await;
        // It may have been replaced by a server of another era.
        return connections.inspect_err(|_| recipe.acquaintance.eras.lock().clear());
    }
    let mut connections = dialer.detect().await?;
    *recipe.acquaintance.eras.lock() = connections.iter().map(Connection::era).collect();
    if connections.len() > 1 {
        connections.retain(|connection| caller.is_none_or(|caller| caller == connection.era()));
    }
    Ok(connections)
}

struct Dialer<'a> {
    recipe: &'a Arc<Recipe>,
    signals: &'a Arc<Signals>,
}

impl Dialer<'_> {
    fn link(&self) -> Result<Arc<Link>, Broken> {
        let Self { recipe, signals } = self;
        match &recipe.server.source {
            Source::Stdio(stdio) => Ok(Link::new(recipe, signals, Stdio::spawn(stdio)?)),
            Source::Remote(remote) => {
                Ok(Link::new(recipe, signals, Streamable::new(Endpoint::new(remote, recipe, signals)?)))
            }
            _ => Err(Broken::new(Stage::Refused, "this source is no MCP server")),
        }
    }

    async fn open(&self, era: Era) -> Result<Connection, Broken> {
        let link = self.link()?;
        if era == Era::Stateless {
            return discover(&link).await;
        }
        match (handshake(&link).await, &self.recipe.server.source) {
            // An HTTP+SSE server takes no POST at its own URL.
            (Err(broken), Source::Remote(remote)) if broken.stage == Stage::Refused => {
                match Sse::connect(Endpoint::new(remote, self.recipe, self.signals)?, self.recipe.max_result)
                    .await
                {
                    Ok(sse) => handshake(&Link::new(self.recipe, self.signals, sse)).await,
                    Err(second) if second.stage == Stage::Unauthorized => Err(second),
                    Err(_) => Err(broken),
                }
            }
            (connection, _) => connection,
        }
    }

    async fn detect(&self) -> Result<Vec<Connection>, Broken> {
        let (link, began) = (self.link()?, tokio::time::Instant::now());
        let mut probe = Box::pin(discover(&link));
        let stateless = match tokio::time::timeout(SILENCE, &mut probe).await {
            Ok(found) => found,
            Err(_) => tokio::select! {
                biased;
                // The link has been sent a handshake too, so it is not used.
                found = &mut probe => match found {
                    Ok(_) => self.open(Era::Stateless).await,
                    Err(_) => return Ok(vec![self.open(Era::Handshake).await?]),
                },
                Ok(connection) = handshake(&link) => return Ok(vec![connection]),
            },
        };
        match stateless {
            Ok(stateless) => {
                let second =
                    tokio::time::timeout(began.elapsed() + SECOND_ERA, self.open(Era::Handshake)).await;
                Ok(second.into_iter().flatten().chain([stateless]).collect())
            }
            Err(_) => {
                // A child that survived the probe need not be started again.
                let reusable =
                    matches!(self.recipe.server.source, Source::Stdio(_)) && !link.over.is_cancelled();
                match if reusable { handshake(&link).await.ok() } else { None } {
                    Some(connection) => Ok(vec![connection]),
                    None => Ok(vec![self.open(Era::Handshake).await?]),
                }
            }
        }
    }
}

async fn discover(link: &Arc<Link>) -> Result<Connection, Broken> {
    let revision = Era::Stateless.latest();
    let result = succeeded(
        method::DISCOVER,
        link.ask(method::DISCOVER, &own_params(Object::default(), Era::Stateless)).await?,
    )?;
    let result = Object::or_empty(Some(&result));
    if !result
        .read::<Vec<String>>("supportedVersions")
        .unwrap_or_default()
        .iter()
        .any(|it| it == revision.as_str())
    {
        return Err(Broken::new(Stage::Refused, format!("the server does not speak {revision}")));
    }
    let _ = link.revision.set(revision);
    let info = result
        .object(meta::KEY)
        .and_then(|it| it.json(meta::SERVER_INFO))
        .or_else(|| result.json("serverInfo"));
    Ok(Connection::new(link.clone(), &result, info))
}

async fn handshake(link: &Arc<Link>) -> Result<Connection, Broken> {
    // No `_meta`: a server that speaks both eras takes any as a sign of the stateless one.
    let offer = |revision: Revision| {
        let capabilities = Abilities::ALL.to_capabilities();
        Json::of(
            &json!({ "protocolVersion": revision, "capabilities": capabilities, "clientInfo": meta::implementation() }),
        )
    };
    let mut outcome = link.ask(method::INITIALIZE, &offer(Era::Handshake.latest())).await?;
    if let Some(older) = revision_demanded(&outcome) {
        outcome = link.ask(method::INITIALIZE, &offer(older)).await?;
    }
    let result = succeeded(method::INITIALIZE, outcome)?;
    let result = Object::or_empty(Some(&result));
    let revision = result
        .string("protocolVersion")
        .and_then(|it| Revision::parse(&it))
        .filter(|it| it.era() == Era::Handshake);
    let _ = link.revision.set(
        revision
            .ok_or_else(|| Broken::new(Stage::Refused, "the server speaks no revision that mcpq knows"))?,
    );
    link.tell(message::notification(method::INITIALIZED, None)).await?;
    link.transport.listen(link).await;

    let connection = Connection::new(link.clone(), &result, result.json("serverInfo"));
    if connection.identity.offers("logging") {
        // Callers share the session, so each one's level is applied on the way to them.
        let everything = Json::of(&json!({ "level": "debug" }));
        let _ = tokio::time::timeout(SILENCE, link.ask(method::SET_LEVEL, &everything)).await;
    }
    Ok(connection)
}

/// Some servers refuse an unknown revision, rather than answer with their own.
fn revision_demanded(outcome: &Outcome) -> Option<Revision> {
    let Outcome::Error(error) = outcome else { return None };
    let error = error
        .object()
        .filter(|it| matches!(it.read("code"), Some(code::INVALID_PARAMS | code::UNSUPPORTED_REVISION)))?;
    let supported: Vec<String> = error.object("data")?.read("supported")?;
    supported.iter().filter_map(|it| Revision::parse(it)).filter(|it| it.era() == Era::Handshake).max()
}

fn succeeded(method: &str, outcome: Outcome) -> Result<Json, Broken> {
    match outcome {
        Outcome::Result(result) => Ok(result),
        failed => Err(Broken::new(Stage::Refused, format!("{method} failed: {}", describe_error(&failed)))),
    }
}

pub(super) fn describe_error(outcome: &Outcome) -> String {
    match outcome {
        Outcome::Error(error) => {
            Object::or_empty(Some(error)).string("message").unwrap_or_default().chars().take(200).collect()
        }
        Outcome::Failed(failure) => failure.to_string(),
        Outcome::Result(_) | Outcome::Cancelled => "no answer".into(),
    }
}
