//! What a client has settled with the server, and the headers that follow from it.

use std::collections::{BTreeMap, HashMap};

use http::{HeaderMap, HeaderName, HeaderValue};
use mcpq_bus::Token;
use mcpq_protocol::headers::{METHOD, Mirror, NAME, REVISION, SESSION, encode};
use mcpq_protocol::{Json, Message, Notification, Object, Request, meta, method};

#[derive(Default)]
pub(super) struct SessionState {
    /// `None` before the handshake, and in the stateless era.
    pub(super) id: Option<HeaderValue>,
    revision: Option<String>,
    /// Whether the server's last response said that a call may be sent again under its idempotency key.
    pub(super) takes_keys: bool,
    /// The keys of the calls that are under way, by request id.
    keys: HashMap<String, String>,
    /// What it takes to make a new session like this one.
    replay: BTreeMap<ReplayStep, Message>,
    /// By tool, the arguments that also go in headers.
    mirrors: HashMap<String, Vec<Mirror>>,
}

/// The steps that set up a session, in the order in which they are taken.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum ReplayStep {
    Initialize,
    Initialized,
    SetLevel,
    Subscribe { uri: String },
}

impl SessionState {
    /// Remembers what a successful request has settled.
    pub(super) fn remember(&mut self, request: &Request, result: &Json) {
        let result = Object::or_empty(Some(result));
        match request.method.as_str() {
            method::INITIALIZE => {
                self.revision = result.read("protocolVersion");
                let initialized = Notification { method: method::INITIALIZED.into(), params: None };
                self.replay.insert(ReplayStep::Initialize, Message::Request(request.clone()));
                self.replay.insert(ReplayStep::Initialized, Message::Notification(initialized));
            }
            method::SET_LEVEL => {
                self.replay.insert(ReplayStep::SetLevel, Message::Request(request.clone()));
            }
            method::SUBSCRIBE => {
                self.replay.insert(subscription(request), Message::Request(request.clone()));
            }
            method::UNSUBSCRIBE => {
                self.replay.remove(&subscription(request));
            }
            "tools/list" => {
                for tool in result.read::<Vec<Json>>("tools").unwrap_or_default() {
                    let name = tool.object().and_then(|fields| fields.read::<String>("name"));
                    if let Some(name) = name {
                        self.mirrors.insert(name, Mirror::declared_by(&tool));
                    }
                }
            }
            _ => {}
        }
    }

    /// The idempotency key to send a message with: a new one for a call, and for a cancellation that of its call.
    pub(super) fn key_for(&mut self, message: &Message) -> Option<String> {
        match message {
            Message::Request(request) if request.method == method::CALL_TOOL => {
                let params = Object::or_empty(request.params.as_ref());
                let own = params.object(meta::KEY).and_then(|tags| tags.read(meta::IDEMPOTENCY_KEY));
                let key: String = own.unwrap_or_else(|| Token::random().to_string());
                self.keys.insert(request.id.as_str().into(), key.clone());
                Some(key)
            }
            Message::Notification(notification) if notification.method == method::CANCELLED => {
                self.keys.remove(Object::or_empty(notification.params.as_ref()).raw("requestId")?.get())
            }
            _ => None,
        }
    }

    pub(super) fn forget_key(&mut self, request: &Request) {
        self.keys.remove(request.id.as_str());
    }

    pub(super) fn messages_to_replay(&self) -> Vec<Message> {
        self.replay.values().cloned().collect()
    }

    /// Adds MCP's headers for `request`, or with `None` for anything that is not a JSON-RPC request.
    pub(super) fn add_headers(&self, request: Option<&Request>, headers: &mut HeaderMap) {
        let params = Object::or_empty(request.and_then(|request| request.params.as_ref()));
        let stateless_revision =
            params.object(meta::KEY).and_then(|fields| fields.read::<String>(meta::REVISION));
        match (request, stateless_revision) {
            (Some(request), Some(revision)) => {
                append(headers, REVISION, &revision);
                self.add_mirrored_headers(&request.method, &params, headers);
            }
            (Some(request), None) if request.method == method::INITIALIZE => {}
            _ => self.add_session_headers(headers),
        }
    }

    /// In the stateless era, headers repeat a request's method, its subject and some of its arguments.
    fn add_mirrored_headers(&self, method_name: &str, params: &Object<'_>, headers: &mut HeaderMap) {
        append(headers, METHOD, method_name);
        let Some(subject) = method::subject_key(method_name).and_then(|key| params.string(key)) else {
            return;
        };
        append(headers, NAME, &subject);
        let Some(mirrors) = self.mirrors.get(&*subject) else { return };
        for mirror in mirrors {
            if let Some(value) = mirror.value(&params.read("arguments").unwrap_or_default()) {
                append(headers, &mirror.header, &value);
            }
        }
    }

    fn add_session_headers(&self, headers: &mut HeaderMap) {
        if let Some(revision) = &self.revision {
            append(headers, REVISION, revision);
        }
        if let Some(id) = &self.id {
            headers.append(HeaderName::from_static(SESSION), id.clone());
        }
    }
}

/// The step that subscribes to the resource that `request` names.
fn subscription(request: &Request) -> ReplayStep {
    let params = Object::or_empty(request.params.as_ref());
    let uri = params.string("uri").unwrap_or_default().into_owned();
    ReplayStep::Subscribe { uri }
}

/// Leaves out a header that HTTP cannot carry.
fn append(headers: &mut HeaderMap, name: &str, value: &str) {
    let value = encode(value);
    if let Ok(name) = HeaderName::try_from(name)
        && let Ok(value) = HeaderValue::from_str(&value)
    {
        headers.append(name, value);
    }
}
