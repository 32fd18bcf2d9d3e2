//! What a call carries until its end, so that the URIs in its result can be made to lead back to its server.

use std::sync::Arc;

use mcpq_bus::move_if_huge;
use mcpq_protocol::{Json, ServerName, links};

use super::Catalog;
use super::server::Server;
use crate::request::Client;

pub(crate) struct LinkEditor {
    catalog: Arc<Catalog>,
    client: Client,
    giver: Arc<Server>,
}

impl LinkEditor {
    /// `None` where the URIs that `giver` gives this client can lead nowhere else.
    pub(crate) fn new(catalog: &Arc<Catalog>, client: &Client, giver: &ServerName) -> Option<Box<Self>> {
        if client.endpoint.server().is_some() {
            return None;
        }
        let snapshot = catalog.current();
        if !snapshot.view(&client.endpoint, client.era()).ok()?.merges_resources {
            return None;
        }
        let giver = snapshot.server(giver)?;
        // A server without resources can only be linking to another's.
        giver.offers_resources(client.era()).then(|| {
            let client = client.keeping_headers(&snapshot.forward_headers);
            Box::new(Self { catalog: catalog.clone(), client, giver: giver.clone() })
        })
    }

    /// A quick test, which spares most results the edit.
    pub(crate) fn may_edit(&self, result: &Json) -> bool {
        links::may_be_in(result, self.client.caller.revision)
    }

    pub(crate) async fn edit(self: Box<Self>, result: Json) -> Json {
        let _moved = move_if_huge(result.as_str().len()).await;
        let Self { catalog, client, giver } = &*self;
        if !self.may_edit(&result) {
            return result;
        }
        let snapshot = catalog.with_own_lists(client, catalog.current_for(client).await).await;
        match snapshot.view(&client.endpoint, client.era()) {
            Ok(view) => catalog.links(view, client).lead_back(result, giver).await,
            Err(_) => result,
        }
    }
}
