//! Passes what happens on other gateways to the calls and streams of this one.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use mcpq_bus::{Bus, Notice, Relay, ResourceUpdate, SessionId, Token};
use mcpq_protocol::{Failure, Id, Reason, ServerName};
use parking_lot::Mutex;
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{Notify, broadcast, mpsc};
use tokio_util::sync::CancellationToken;

use crate::gateway::Core;

/// Updates that may wait for a stream whose client is not reading. The rest are dropped.
const UPDATE_BACKLOG: usize = 256;
const RELAY_BACKLOG: usize = 1024;

#[derive(Default)]
pub(crate) struct Hub {
    /// The calls in flight that belong to sessions.
    calls: Mutex<foldhash::HashMap<SessionId, Vec<Cancellable>>>,
    streams: Mutex<Streams>,
}

/// A request, and the signal that cancels it.
type Cancellable = (Id, Arc<Notify>);

#[derive(Default)]
struct Streams {
    all: HashMap<Token, Stream>,
    by_session: HashMap<SessionId, Token>,
    by_uri: HashMap<String, HashSet<Token>>,
}

struct Stream {
    subscriptions: BTreeMap<String, ServerName>,
    updates: mpsc::Sender<Arc<ResourceUpdate>>,
    relays: Option<mpsc::Sender<Relay>>,
    ended: CancellationToken,
    /// A newer stream of the session ends this one, but only once this one has been announced itself.
    announced: bool,
}

/// A call's place in the hub.
pub(crate) struct Cancellation {
    core: Arc<Core>,
    session: SessionId,
    pub(crate) requested: Arc<Notify>,
}

/// A stream's place in the hub.
pub(crate) struct Tap {
    core: Arc<Core>,
    session: Option<SessionId>,
    pub(crate) id: Token,
    pub(crate) updates: mpsc::Receiver<Arc<ResourceUpdate>>,
    /// The session has ended, or has opened another stream.
    pub(crate) ended: CancellationToken,
}

impl Cancellation {
    pub(crate) fn new(core: &Arc<Core>, session: SessionId, request: &Id) -> Self {
        let requested = Arc::new(Notify::new());
        core.hub.calls.lock().entry(session).or_default().push((request.clone(), requested.clone()));
        Self { core: core.clone(), session, requested }
    }
}

impl Drop for Cancellation {
    fn drop(&mut self) {
        let mut calls = self.core.hub.calls.lock();
        let Some(of_session) = calls.get_mut(&self.session) else { return };
        of_session.retain(|(_, signal)| !Arc::ptr_eq(signal, &self.requested));
        if of_session.is_empty() {
            calls.remove(&self.session);
        }
    }
}

impl Tap {
    pub(crate) fn open(core: &Arc<Core>, session: Option<SessionId>) -> Result<Self, Failure> {
        let mut streams = core.hub.streams.lock();
        if streams.all.len() >= core.settings.load().limits.max_streams {
            return Err(Failure::not_run(Reason::Overloaded, "this gateway has as many streams as it may"));
        }
        let (id, ended, (sender, updates)) =
            (Token::random(), CancellationToken::new(), mpsc::channel(UPDATE_BACKLOG));
        let stream = Stream {
            subscriptions: BTreeMap::new(),
            updates: sender,
            relays: None,
            ended: ended.clone(),
            announced: false,
        };
        streams.all.insert(id, stream);
        if let Some(earlier) = session.and_then(|session| streams.by_session.insert(session, id)) {
            streams.all.get(&earlier).inspect(|it| it.ended.cancel());
        }
        core.metrics.streams.inc();
        Ok(Self { core: core.clone(), session, id, updates, ended })
    }

    pub(crate) fn subscribe(&self, subscriptions: BTreeMap<String, ServerName>) {
        let mut streams = self.core.hub.streams.lock();
        subscriptions.into_iter().for_each(|(uri, server)| streams.subscribe(self.id, uri, Some(server)));
    }

    /// The POSTs of this stream's session, for the 2024-11-05 transport.
    pub(crate) fn relays(&self) -> mpsc::Receiver<Relay> {
        let (sender, receiver) = mpsc::channel(RELAY_BACKLOG);
        self.core.hub.streams.lock().all.entry(self.id).and_modify(|stream| stream.relays = Some(sender));
        receiver
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        let mut streams = self.core.hub.streams.lock();
        streams.replace_subscriptions(self.id, BTreeMap::new());
        streams.all.remove(&self.id);
        if let Some(session) =
            self.session.filter(|session| streams.by_session.get(session) == Some(&self.id))
        {
            streams.by_session.remove(&session);
        }
        self.core.metrics.streams.dec();
    }
}

impl Streams {
    fn of_session(&mut self, session: SessionId) -> Option<(Token, &mut Stream)> {
        let id = *self.by_session.get(&session)?;
        Some((id, self.all.get_mut(&id)?))
    }

    /// With `None`, unsubscribes.
    fn subscribe(&mut self, id: Token, uri: String, server: Option<ServerName>) {
        let Some(stream) = self.all.get_mut(&id) else { return };
        if let Some(server) = server {
            stream.subscriptions.insert(uri.clone(), server);
            self.by_uri.entry(uri).or_default().insert(id);
        } else if stream.subscriptions.remove(&uri).is_some()
            && self.by_uri.get_mut(&uri).is_some_and(|ids| ids.remove(&id) && ids.is_empty())
        {
            self.by_uri.remove(&uri);
        }
    }

    fn replace_subscriptions(&mut self, id: Token, subscriptions: BTreeMap<String, ServerName>) {
        let old: Vec<String> =
            self.all.get(&id).into_iter().flat_map(|it| it.subscriptions.keys().cloned()).collect();
        old.into_iter().for_each(|uri| self.subscribe(id, uri, None));
        subscriptions.into_iter().for_each(|(uri, server)| self.subscribe(id, uri, Some(server)));
    }

    /// An update may be for a resource within the one that was subscribed to.
    fn deliver(&self, update: &Arc<ResourceUpdate>) {
        let parents = update
            .uri
            .match_indices('/')
            .flat_map(|(slash, _)| [&update.uri[..slash], &update.uri[..=slash]]);
        let mut reached = HashSet::new();
        for uri in parents.chain([update.uri.as_str()]) {
            for (id, stream) in
                self.by_uri.get(uri).into_iter().flatten().filter_map(|id| self.all.get_key_value(id))
            {
                if stream.subscriptions.get(uri) == Some(&update.server) && reached.insert(id) {
                    let _ = stream.updates.try_send(update.clone());
                }
            }
        }
    }
}

impl Hub {
    /// Cancels one request of a session, or all of them.
    pub(crate) fn cancel(&self, session: SessionId, request: Option<&Id>) {
        let calls = self.calls.lock();
        let calls = calls.get(&session).into_iter().flatten();
        calls
            .filter(|(id, _)| request.is_none_or(|request| id == request))
            .for_each(|(_, signal)| signal.notify_one());
    }

    fn end_session(&self, session: SessionId) {
        self.cancel(session, None);
        self.streams.lock().of_session(session).inspect(|(_, stream)| stream.ended.cancel());
    }

    fn relay(&self, relay: Relay) {
        let relays =
            self.streams.lock().of_session(relay.session).and_then(|(_, stream)| stream.relays.clone());
        let session = relay.session;
        // A client must not wait for ever on a message that was dropped.
        if relays.is_some_and(|relays| relays.try_send(relay).is_err()) {
            self.end_session(session);
        }
    }

    fn take(&self, notice: Notice) {
        match notice {
            Notice::Cancelled { session, request } => self.cancel(session, Some(&request)),
            Notice::SessionEnded(session) => self.end_session(session),
            Notice::ResourceUpdated(update) => self.streams.lock().deliver(&Arc::new(update)),
            Notice::Subscribed { session, uri, server } => {
                let mut streams = self.streams.lock();
                if let Some((id, _)) = streams.of_session(session) {
                    streams.subscribe(id, uri, server);
                }
            }
            Notice::StreamOpened { session, stream: opened } => match self.streams.lock().of_session(session)
            {
                Some((id, stream)) if id == opened => stream.announced = true,
                Some((_, stream)) if stream.announced => stream.ended.cancel(),
                _ => {}
            },
            Notice::CatalogChanged | Notice::WatchesChanged(_) | Notice::Resync => {}
        }
    }

    /// Reads again the sessions that have a stream here, which also keeps them from expiring.
    async fn resync(&self, bus: &Bus) {
        let sessions: Vec<_> =
            self.streams.lock().by_session.iter().map(|(session, id)| (*session, *id)).collect();
        for sessions in sessions.chunks(64) {
            let reads =
                futures_util::future::join_all(sessions.iter().map(|(session, _)| bus.session(*session)))
                    .await;
            for ((session, id), read) in sessions.iter().zip(reads) {
                match read {
                    Ok(Some(state)) => self.streams.lock().replace_subscriptions(*id, state.subscriptions),
                    Ok(None) => self.end_session(*session),
                    Err(_) => return,
                }
            }
        }
    }

    async fn renew_watches(&self, bus: &Bus) {
        let streams = &self.streams;
        let subscriptions: HashSet<_> =
            streams.lock().all.values().flat_map(|stream| stream.subscriptions.clone()).collect();
        watch(bus, subscriptions).await;
    }
}

/// Has workers subscribe to these resources. A failure is made good by the next renewal.
pub(crate) async fn watch(bus: &Bus, subscriptions: impl IntoIterator<Item = (String, ServerName)>) {
    let mut by_server: HashMap<ServerName, Vec<String>> = HashMap::new();
    subscriptions.into_iter().for_each(|(uri, server)| by_server.entry(server).or_default().push(uri));
    for (server, uris) in by_server {
        let _ = bus.watch(&server, &uris).await;
    }
}

pub(crate) async fn run(
    core: Arc<Core>,
    mut notices: broadcast::Receiver<Notice>,
    mut relays: mpsc::Receiver<Relay>,
) {
    let (hub, missed) = (&core.hub, Notify::new());
    let pass_notices = async {
        loop {
            match notices.recv().await {
                Ok(Notice::CatalogChanged) => core.catalog.poke(),
                Ok(Notice::Resync) | Err(RecvError::Lagged(_)) => {
                    core.catalog.poke();
                    missed.notify_waiters();
                }
                Ok(notice) => hub.take(notice),
                Err(RecvError::Closed) => return,
            }
        }
    };
    let pass_relays = async {
        while let Some(relay) = relays.recv().await {
            hub.relay(relay);
        }
    };
    let keep_sessions = async {
        loop {
            let missed = missed.notified();
            hub.resync(&core.bus).await;
            let _ = tokio::time::timeout(core.settings.load().gateway.session_idle / 3, missed).await;
        }
    };
    let keep_watches = async {
        loop {
            let missed = missed.notified();
            hub.renew_watches(&core.bus).await;
            let _ = tokio::time::timeout(Bus::WATCH_LIFE / 3, missed).await;
        }
    };
    tokio::join!(pass_notices, pass_relays, keep_sessions, keep_watches);
}
