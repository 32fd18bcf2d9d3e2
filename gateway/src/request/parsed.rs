//! A JSON-RPC request, with its parameters opened once for every stage to read.

use std::borrow::Cow;

use mcpq_protocol::{Error, Id, Json, Object, Request, TraceContext, meta, method};

use super::client::Client;

pub(crate) struct ParsedRequest<'a> {
    pub(crate) id: &'a Id,
    pub(crate) method: &'a str,
    /// The parameters as they were sent.
    pub(crate) raw: Option<&'a Json>,
    pub(crate) params: Object<'a>,
    pub(crate) meta: Object<'a>,
    /// Set if it stands for a notification, so that nobody reads its outcome.
    pub(crate) is_notification: bool,
    pub(crate) key_source: KeySource<'a>,
}

/// Where a request's idempotency key comes from, unless its `_meta` has one.
#[derive(Clone, Copy)]
pub(crate) enum KeySource<'a> {
    Header,
    /// The header, which several calls share, and what tells this one from the others.
    HeaderAnd(&'a str),
    Given(&'a str),
}

impl<'a> ParsedRequest<'a> {
    pub(crate) fn new(request: &'a Request) -> Self {
        let raw = request.params.as_ref();
        let params = Object::or_empty(raw);
        let meta = params.nested(meta::KEY).unwrap_or_default();
        Self {
            id: &request.id,
            method: &request.method,
            raw,
            params,
            meta,
            is_notification: false,
            key_source: KeySource::Header,
        }
    }

    /// The name of the tool or prompt, the URI or the task that it is about, as the caller spelt it.
    pub(crate) fn subject(&self) -> Option<Cow<'_, str>> {
        self.params.string(method::subject_key(self.method)?)
    }

    /// Whether it is a later round of a call that asked for input.
    pub(crate) fn is_later_round(&self) -> bool {
        self.params.has("requestState") || self.params.has("inputResponses")
    }

    /// The caller's trace, from `_meta` or else from the headers.
    pub(crate) fn trace(&self, client: &Client) -> Option<TraceContext> {
        if self.meta.has(meta::TRACEPARENT) {
            TraceContext::extract(|key| self.meta.string(key).map(String::from))
        } else {
            TraceContext::extract(|key| client.header(key).map(String::from))
        }
    }

    /// A parameter that the method cannot do without.
    pub(crate) fn required(&self, key: &str) -> Result<Cow<'_, str>, Error> {
        self.params
            .string(key)
            .ok_or_else(|| Error::InvalidParams(format!("Invalid params: `{key}` must be a string")))
    }
}
