//! What a request is for, once its name has been resolved.

use std::sync::Arc;

use mcpq_protocol::{Json, ListKind, exposed_name};

use crate::state::catalog::{CallRules, Entry, Item, Server};
use crate::state::metrics::ToolMetrics;

pub(super) struct Target {
    pub(super) server: Arc<Server>,
    /// `None` for a method that mcpq does not know.
    pub(super) kind: Option<ListKind>,
    /// The server's own name for the tool or prompt, or the URI of the resource.
    pub(super) subject: Option<String>,
    /// Its place in the catalog, if the server has listed it.
    pub(super) entry: Option<Listed>,
    pub(super) rules: CallRules,
    /// Replaces the caller's parameters.
    pub(super) params: Option<Json>,
}

pub(super) struct Listed {
    pub(super) item: Arc<Item>,
    names: Arc<[String; 2]>,
}

impl Target {
    /// Anything but a tool has no effects, so it is safe to retry.
    pub(super) fn new(server: &Arc<Server>, kind: ListKind, subject: &str) -> Self {
        let rules = CallRules { retry_safe: true, ..CallRules::default() };
        Self {
            server: server.clone(),
            kind: Some(kind),
            subject: Some(subject.into()),
            entry: None,
            rules,
            params: None,
        }
    }

    pub(super) fn listed(kind: ListKind, entry: &Entry) -> Self {
        let listed = Listed { item: entry.item.clone(), names: entry.canonical.clone() };
        let target = Self { entry: Some(listed), ..Self::new(&entry.server, kind, &entry.item.key) };
        if kind == ListKind::Tools { Self { rules: entry.item.rules, ..target } } else { target }
    }

    pub(super) fn is_tool(&self) -> bool {
        self.kind == Some(ListKind::Tools)
    }

    /// What policies know it by. A tool or prompt that is not listed has no such name.
    pub(super) fn names(&self) -> Option<[&str; 2]> {
        match (&self.entry, self.kind) {
            (Some(entry), _) => Some(entry.names.each_ref().map(String::as_str)),
            (None, Some(ListKind::Resources)) => self.subject.as_deref().map(|uri| [uri; 2]),
            (None, _) => None,
        }
    }

    /// The name that the tool has at `/mcp`, whichever endpoint it was called through.
    pub(super) fn tool_name(&self) -> Option<String> {
        let own = self.subject.as_ref().filter(|_| self.is_tool())?;
        Some(match self.names() {
            Some([listed, _]) => listed.into(),
            None => exposed_name(&self.server.terms().prefix, own),
        })
    }

    pub(super) fn tool_metrics(&self) -> Arc<ToolMetrics> {
        let fallback = if self.is_tool() { &self.server.other_tools } else { &self.server.not_tools };
        self.entry.as_ref().and_then(|entry| entry.item.tool_metrics.as_ref()).unwrap_or(fallback).clone()
    }
}
