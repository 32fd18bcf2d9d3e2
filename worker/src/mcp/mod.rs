//! MCP servers as a source.
//!
//! An [`Upstream`] holds one `link` for each era that the server speaks. A link matches replies to
//! requests over a `transport`, and passes what the server says meanwhile to the call that it is about.

mod connect;
mod incoming;
mod link;
mod listing;
mod request;
mod rounds;
mod subscriptions;
mod tasks;
mod transport;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::future::{join_all, select_all, try_join_all};
use mcpq_bus::Handle;
use mcpq_protocol::headers::Mirror;
use mcpq_protocol::{Era, Json, Listing, Object, Outcome, adapt, method};
use parking_lot::{Mutex, RwLock};

use self::connect::Connection;
use crate::instance::{Broken, Instance, Recipe, Signals, Trace};

/// What has been learnt about a server, for all of its instances.
#[derive(Default)]
pub(crate) struct Acquaintance {
    /// The eras that it spoke last time, which spares a restart the probing.
    eras: Mutex<Vec<Era>>,
    /// The tools that mirror parameters into headers.
    mirrors: RwLock<HashMap<String, Vec<Mirror>>>,
}

pub(crate) struct Upstream {
    recipe: Arc<Recipe>,
    /// One or two.
    connections: Vec<Connection>,
}

impl Upstream {
    pub(crate) async fn connect(
        recipe: Arc<Recipe>,
        signals: Arc<Signals>,
        era: Option<Era>,
    ) -> Result<Arc<Self>, Broken> {
        let connections = connect::all(&recipe, &signals, era).await?;
        join_all(connections.iter().map(|it| it.subscriptions.start(it))).await;
        Ok(Arc::new(Self { recipe, connections }))
    }
}

#[async_trait]
impl Instance for Upstream {
    async fn call(&self, handle: &Handle, trace: &Trace) -> Result<Outcome, Broken> {
        let (call, era) = (handle.call(), handle.call().caller.revision.era());
        let connection = self.connections.iter().find(|it| it.era() == era).unwrap_or(&self.connections[0]);
        let outcome = match (&*call.method, &call.subject) {
            (method::SUBSCRIBE, Some(uri)) => Box::pin(connection.subscriptions.add(connection, uri)).await?,
            // An approval covers one call, so all of its rounds must happen within this one.
            _ if connection.era() == Era::Stateless
                && (era == Era::Handshake || call.approval.is_some() || call.as_task) =>
            {
                Box::pin(rounds::call(&connection.link, handle, trace)).await?
            }
            _ => request::send(&connection.link, handle, call.params.as_ref(), trace).await?,
        };
        let outcome =
            match tasks::id_in(&outcome, connection.era()).filter(|_| call.method == method::CALL_TOOL) {
                Some(task) => Box::pin(tasks::see_through(&connection.link, handle, task)).await?,
                None => outcome,
            };
        Ok(match outcome {
            Outcome::Error(error) => Outcome::Error(adapt::error(error, &call.method, connection.era(), era)),
            other => other,
        })
    }

    async fn listings(&self) -> Result<Vec<(Era, Listing)>, Broken> {
        let listings = try_join_all(self.connections.iter().map(listing::read)).await?;
        let listings: Vec<_> = self.connections.iter().map(Connection::era).zip(listings).collect();
        let mirrors = |tool: &Json| {
            let mirrors = Some(Mirror::declared_by(tool)).filter(|mirrors| !mirrors.is_empty())?;
            Some((Object::or_empty(Some(tool)).string("name")?.into_owned(), mirrors))
        };
        let stateless = listings.iter().filter(|(era, _)| *era == Era::Stateless);
        let mut known = self.recipe.acquaintance.mirrors.write();
        // Each credential may be shown other tools.
        if !self.recipe.forwards_headers() {
            known.clear();
        }
        known.extend(stateless.flat_map(|(_, it)| &it.tools).filter_map(mirrors));
        Ok(listings)
    }

    async fn watch(&self, uris: BTreeSet<String>) {
        join_all(self.connections.iter().map(|it| it.subscriptions.set(it, &uris))).await;
    }

    async fn ended(&self) -> String {
        select_all(self.connections.iter().map(|it| Box::pin(it.link.ended()))).await.0
    }

    async fn stop(&self) {
        join_all(self.connections.iter().map(|it| it.link.close())).await;
    }
}
