//! One server's definition, read into what a call needs at hand.

use std::sync::Arc;
use std::time::Duration;

use mcpq_bus::{Definition, Terms};
use mcpq_config::Patterns;
use mcpq_protocol::headers::Mirror;
use mcpq_protocol::{Era, Json, ListKind, Listing, Object, ServerName, UriTemplate};

use super::schema::Schema;
use crate::metrics::{GatewayMetrics, LABELLED_TOOLS, Tally};

pub(crate) struct Server {
    pub(crate) name: ServerName,
    pub(super) version: String,
    pub(super) pool: String,
    pub(super) definition: Definition,
    /// The items of each listing of the definition, by kind.
    items: Vec<[Vec<Arc<Item>>; 4]>,
    retry_safe: Option<Patterns>,
    include: Option<Patterns>,
    exclude: Patterns,
    /// For tools that have no label of their own, and for calls that are not to tools.
    pub(crate) other_tools: Arc<Tally>,
    pub(crate) not_tools: Arc<Tally>,
}

/// A tool, prompt, resource or template.
pub(crate) struct Item {
    /// The server's own name for it, or its URI or URI template.
    pub(crate) key: String,
    pub(crate) json: Json,
    pub(crate) retry_safe: bool,
    pub(crate) schema: Schema,
    pub(crate) mirrors: Vec<Mirror>,
    pub(crate) template: Option<UriTemplate>,
    pub(crate) tally: Option<Arc<Tally>>,
}

impl Server {
    pub(super) fn new(
        name: ServerName,
        pool: String,
        definition: Definition,
        metrics: &GatewayMetrics,
    ) -> Self {
        let terms = &definition.terms;
        let mut server = Self {
            version: definition.version(),
            items: Vec::new(),
            retry_safe: terms.retry_safe.as_ref().map(Patterns::from_iter),
            include: terms.include.as_ref().map(Patterns::from_iter),
            exclude: terms.exclude.iter().collect(),
            // No valid tool name has brackets.
            other_tools: metrics.tally(&name, "(other)"),
            not_tools: metrics.tally(&name, "(none)"),
            name,
            pool,
            definition,
        };
        let items = |listing: &Listing, kind| {
            let items = listing.items(kind).iter().enumerate();
            items
                .filter_map(|(index, json)| {
                    server.item(kind, json, (index < LABELLED_TOOLS).then_some(metrics))
                })
                .collect()
        };
        server.items = server
            .definition
            .listings
            .iter()
            .map(|(_, it)| ListKind::ALL.map(|kind| items(it, kind)))
            .collect();
        server
    }

    fn item(&self, kind: ListKind, json: &Json, metrics: Option<&GatewayMetrics>) -> Option<Arc<Item>> {
        let object = json.object()?;
        let (key, is_tool) = (object.string(kind.key())?.into_owned(), kind == ListKind::Tools);
        let hints = object.object("annotations").unwrap_or_default();
        Some(Arc::new(Item {
            retry_safe: self.is_retry_safe(&key, &hints),
            schema: Schema::default(),
            mirrors: if is_tool { Mirror::declared_by(json) } else { Vec::new() },
            template: (kind == ListKind::Templates).then(|| UriTemplate::parse(&key).ok()).flatten(),
            tally: metrics.filter(|_| is_tool).map(|metrics| metrics.tally(&self.name, &key)),
            json: json.clone(),
            key,
        }))
    }

    pub(crate) fn is_retry_safe(&self, tool: &str, hints: &Object<'_>) -> bool {
        match &self.retry_safe {
            Some(patterns) => patterns.matches(tool),
            None => ["readOnlyHint", "idempotentHint"].into_iter().any(|hint| hints.read(hint) == Some(true)),
        }
    }

    /// Whether `include` and `exclude` let a tool through, listed or not.
    pub(crate) fn serves(&self, tool: &str) -> bool {
        self.include.as_ref().is_none_or(|include| include.matches(tool)) && !self.exclude.matches(tool)
    }

    pub(crate) fn terms(&self) -> &Terms {
        &self.definition.terms
    }

    pub(crate) fn timeout(&self) -> Duration {
        Duration::from_millis(self.terms().timeout_ms)
    }

    /// The era in which workers speak to this server for callers of `era`.
    pub(crate) fn era_for(&self, era: Era) -> Era {
        self.definition.listing(era).map_or(era, |(spoken, _)| *spoken)
    }

    pub(crate) fn listing(&self, era: Era) -> Option<&Listing> {
        self.definition.listing(era).map(|(_, listing)| listing)
    }

    pub(crate) fn offers(&self, era: Era, capability: &str) -> bool {
        self.listing(era).is_some_and(|listing| listing.offers(capability))
    }

    pub(super) fn items(&self, era: Era, kind: ListKind) -> &[Arc<Item>] {
        let index = self.definition.listings.iter().position(|(spoken, _)| *spoken == era).unwrap_or(0);
        self.items.get(index).map_or(&[], |items| &items[kind as usize])
    }

    pub(crate) fn tool_count(&self) -> usize {
        self.items(Era::Handshake, ListKind::Tools).len()
    }
}
