//! The long-lived streams that are open on this gateway, and the resources that each has subscribed to.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use mcpq_bus::{Owner, Party, Place, Places, Question, Relay, ResourceUpdate, SessionId, Tenant, Token};
use mcpq_protocol::{Failure, Notification, Reason, ServerName};
use mcpq_telemetry::Metrics;
use parking_lot::Mutex;
use prometheus::IntGauge;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::recipient::Recipient;
use crate::state::catalog::{Server, uris};
use crate::state::settings::LiveSettings;

/// Events that may wait for a stream whose client is not reading. The rest are dropped.
const EVENT_BACKLOG: usize = 256;
const RELAY_BACKLOG: usize = 1024;

/// Each URI, with the server that it belongs to.
type Subscriptions = BTreeMap<String, ServerName>;

/// What a stream is to tell its client of.
pub(crate) enum StreamEvent {
    /// With the URI that the client knows the resource by.
    ResourceUpdated(Arc<ResourceUpdate>, String),
    /// The client's own instance of a server has sent this notification of a changed list.
    OwnListChanged(ServerName, String),
    Notification(Notification),
    Question(Question),
}

pub(crate) struct Streams {
    index: Mutex<Index>,
    places: Places,
    count: IntGauge,
    settings: LiveSettings,
}

#[derive(Default)]
struct Index {
    all: HashMap<Token, Stream>,
    by_session: HashMap<SessionId, Token>,
    by_uri: HashMap<String, HashSet<Token>>,
}

struct Stream {
    subscriptions: Subscriptions,
    /// `None` for a stream that takes no events.
    recipient: Option<Box<Recipient>>,
    events: mpsc::Sender<Box<StreamEvent>>,
    relays: Option<mpsc::Sender<Relay>>,
    ended: CancellationToken,
    /// A newer stream of the session ends this one, but only once this one has been announced itself.
    announced: bool,
}

/// Keeps one stream in the index for as long as it lives, and receives what is meant for it.
pub(crate) struct StreamRegistration {
    streams: Arc<Streams>,
    session: Option<SessionId>,
    _place: Place,
    pub(crate) id: Token,
    /// Boxed, because an idle channel has room for many.
    pub(crate) events: mpsc::Receiver<Box<StreamEvent>>,
    /// The session has ended, or has opened another stream.
    pub(crate) ended: CancellationToken,
}

impl Streams {
    pub(crate) fn new(metrics: &Metrics, settings: LiveSettings) -> Self {
        let count = metrics.gauge("streams", "Long-lived event streams on this gateway.");
        Self { index: Mutex::default(), places: Places::default(), count, settings }
    }

    /// Adds a stream, which ends any earlier one of its session.
    pub(crate) fn register(
        self: &Arc<Self>,
        session: Option<SessionId>,
        party: Option<Party>,
    ) -> Result<StreamRegistration, Failure> {
        let mut index = self.index.lock();
        let Some(place) = self.places.take(party, self.settings.load().limits.max_streams) else {
            let message = "this gateway has as many streams as it may, or this caller has its share";
            return Err(Failure::not_run(Reason::Overloaded, message));
        };
        let id = Token::random();
        let ended = CancellationToken::new();
        let (sender, events) = mpsc::channel(EVENT_BACKLOG);
        let stream = Stream {
            subscriptions: BTreeMap::new(),
            recipient: None,
            events: sender,
            relays: None,
            ended: ended.clone(),
            announced: false,
        };
        index.all.insert(id, stream);
        if let Some(session) = session
            && let Some(earlier) = index.by_session.insert(session, id)
            && let Some(earlier) = index.all.get(&earlier)
        {
            earlier.ended.cancel();
        }
        self.count.inc();
        Ok(StreamRegistration { streams: self.clone(), session, _place: place, id, events, ended })
    }

    pub(super) fn end(&self, session: SessionId) {
        if let Some((_, stream)) = self.index.lock().of_session(session) {
            stream.ended.cancel();
        }
    }

    /// Some gateway, perhaps this one, has opened a stream for the session.
    pub(super) fn note_opened(&self, session: SessionId, opened: Token) {
        match self.index.lock().of_session(session) {
            Some((id, stream)) if id == opened => stream.announced = true,
            Some((_, stream)) if stream.announced => stream.ended.cancel(),
            _ => {}
        }
    }

    /// Subscribes a session's stream to a resource of `server`, or with `None` unsubscribes it.
    pub(super) fn set_subscribed(&self, session: SessionId, uri: String, server: Option<ServerName>) {
        let mut index = self.index.lock();
        let Some((id, _)) = index.of_session(session) else { return };
        match server {
            Some(server) => index.subscribe(id, uri, server),
            None => index.unsubscribe(id, &uri),
        }
    }

    pub(super) fn replace_subscriptions(&self, id: Token, subscriptions: Subscriptions) {
        let mut index = self.index.lock();
        index.unsubscribe_all(id);
        index.subscribe_all(id, subscriptions);
    }

    /// Where the POSTs of a 2024-11-05 session go, if its stream is here.
    pub(super) fn relays_of(&self, session: SessionId) -> Option<mpsc::Sender<Relay>> {
        self.index.lock().of_session(session)?.1.relays.clone()
    }

    /// The sessions that have a stream here, each with its stream's id.
    pub(super) fn sessions(&self) -> Vec<(SessionId, Token)> {
        self.index.lock().by_session.iter().map(|(session, id)| (*session, *id)).collect()
    }

    pub(super) fn all_subscriptions(&self) -> HashSet<(String, ServerName)> {
        self.index.lock().all.values().flat_map(|stream| stream.subscriptions.clone()).collect()
    }

    /// The tenants of `server` that have a stream here with a subscription to it.
    pub(super) fn subscribed_tenants(&self, server: &Server) -> HashSet<Tenant> {
        let index = self.index.lock();
        let is_subscribed = |stream: &&Stream| stream.subscriptions.values().any(|name| *name == server.name);
        let subscribed = index.all.values().filter(is_subscribed);
        subscribed.filter_map(|stream| stream.recipient.as_ref()?.tenant_at(server)).collect()
    }

    /// An update may be for a resource within the one that was subscribed to.
    pub(super) fn deliver_update(&self, update: ResourceUpdate) {
        let update = Arc::new(update);
        let index = self.index.lock();
        for spelling in [update.uri.clone(), uris::qualify(&update.server, &update.uri)] {
            let slashes = spelling.match_indices('/').map(|(slash, _)| slash);
            let parents = slashes.flat_map(|slash| [&spelling[..slash], &spelling[..=slash]]);
            let mut reached = HashSet::new();
            for uri in parents.chain([spelling.as_str()]) {
                for id in index.by_uri.get(uri).into_iter().flatten() {
                    if let Some(stream) = index.all.get(id)
                        && stream.subscriptions.get(uri) == Some(&update.server)
                        && stream.hears(&update.server, update.owner.as_ref(), update.credential)
                        && reached.insert(id)
                    {
                        stream.send(StreamEvent::ResourceUpdated(update.clone(), spelling.clone()));
                    }
                }
            }
        }
    }

    pub(super) fn deliver_list_change(&self, server: &ServerName, tenant: &Tenant, method: &str) {
        let mut index = self.index.lock();
        let deliver = |stream: &Stream| {
            if stream.hears(server, tenant.owner.as_ref(), tenant.credential) {
                stream.send(StreamEvent::OwnListChanged(server.clone(), method.into()));
            }
        };
        if let Some(Owner::Session(session)) = tenant.owner {
            if let Some((_, stream)) = index.of_session(session) {
                deliver(stream);
            }
        } else {
            index.all.values().for_each(deliver);
        }
    }

    /// With `only`, no other stream of the session gets it.
    pub(super) fn deliver_to_session(&self, session: SessionId, only: Option<Token>, event: StreamEvent) {
        if let Some((id, stream)) = self.index.lock().of_session(session)
            && only.is_none_or(|only| only == id)
        {
            stream.send(event);
        }
    }
}

impl Stream {
    fn hears(&self, server: &ServerName, owner: Option<&Owner>, credential: Option<Token>) -> bool {
        self.recipient.as_ref().is_some_and(|recipient| recipient.hears(server, owner, credential))
    }

    fn send(&self, event: StreamEvent) {
        let _ = self.events.try_send(Box::new(event));
    }
}

impl Index {
    fn of_session(&mut self, session: SessionId) -> Option<(Token, &mut Stream)> {
        let id = *self.by_session.get(&session)?;
        Some((id, self.all.get_mut(&id)?))
    }

    fn subscribe(&mut self, id: Token, uri: String, server: ServerName) {
        let Some(stream) = self.all.get_mut(&id) else { return };
        stream.subscriptions.insert(uri.clone(), server);
        self.by_uri.entry(uri).or_default().insert(id);
    }

    fn subscribe_all(&mut self, id: Token, subscriptions: Subscriptions) {
        for (uri, server) in subscriptions {
            self.subscribe(id, uri, server);
        }
    }

    fn unsubscribe(&mut self, id: Token, uri: &str) {
        if let Some(stream) = self.all.get_mut(&id) {
            stream.subscriptions.remove(uri);
        }
        let Some(subscribers) = self.by_uri.get_mut(uri) else { return };
        subscribers.remove(&id);
        if subscribers.is_empty() {
            self.by_uri.remove(uri);
        }
    }

    fn unsubscribe_all(&mut self, id: Token) {
        let Some(stream) = self.all.get_mut(&id) else { return };
        for uri in std::mem::take(&mut stream.subscriptions).keys() {
            self.unsubscribe(id, uri);
        }
    }
}

impl StreamRegistration {
    pub(crate) fn set_recipient(&self, recipient: Recipient) {
        if let Some(stream) = self.streams.index.lock().all.get_mut(&self.id) {
            stream.recipient = Some(Box::new(recipient));
        }
    }

    pub(crate) fn subscribe(&self, subscriptions: Subscriptions) {
        self.streams.index.lock().subscribe_all(self.id, subscriptions);
    }

    /// The POSTs of this stream's session, for the 2024-11-05 transport.
    pub(crate) fn relays(&self) -> mpsc::Receiver<Relay> {
        let (sender, receiver) = mpsc::channel(RELAY_BACKLOG);
        if let Some(stream) = self.streams.index.lock().all.get_mut(&self.id) {
            stream.relays = Some(sender);
        }
        receiver
    }
}

impl Drop for StreamRegistration {
    fn drop(&mut self) {
        let mut index = self.streams.index.lock();
        index.unsubscribe_all(self.id);
        index.all.remove(&self.id);
        if let Some(session) = self.session
            && index.by_session.get(&session) == Some(&self.id)
        {
            index.by_session.remove(&session);
        }
        self.streams.count.dec();
    }
}
