//! The back end for a single process. Calls and events are passed, never serialised.

mod audit;
mod queues;
mod store;

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::time::Instant;

use crate::backend::{Backend, Fallible};
use crate::letter::Letter;
use crate::queue::QueueId;
use crate::switchboard::Switchboard;
use crate::{Bus, CallId, Event, Position, ProcessId};

/// A bus that lives in this process. Each [`join`](Self::join) stands for one gateway or worker.
#[derive(Clone)]
pub struct Memory(Arc<Shared>);

struct Shared {
    session_idle: Duration,
    processes: RwLock<Vec<Weak<Switchboard>>>,
    queues: RwLock<HashMap<QueueId, Arc<queues::Queue>>>,
    logs: Mutex<Expiring<CallId, Vec<(Position, Event)>>>,
    store: Mutex<store::Contents>,
    trails: Mutex<[audit::Trail; 2]>,
}

impl Memory {
    pub fn new(session_idle: Duration) -> Self {
        Self(Arc::new(Shared {
            session_idle,
            processes: RwLock::default(),
            queues: RwLock::default(),
            logs: Mutex::default(),
            store: Mutex::default(),
            trails: Mutex::default(),
        }))
    }

    pub fn join(&self) -> Bus {
        let switchboard = Switchboard::new(Default::default());
        self.0.processes.write().push(Arc::downgrade(&switchboard));
        Bus::new(self.clone(), switchboard)
    }

    fn deliver(&self, to: ProcessId, letter: Letter) -> bool {
        let process =
            self.0.processes.read().iter().filter_map(Weak::upgrade).find(|process| process.id == to);
        process.map(|process| process.deliver(letter)).is_some()
    }
}

impl Backend for Memory {
    fn is_private(&self) -> bool {
        true
    }

    fn health(&self) -> Fallible<()> {
        Ok(())
    }
}

/// A map whose entries expire. Expired ones are swept as it is used, at most once a second.
struct Expiring<K, V> {
    entries: HashMap<K, (V, Option<Instant>)>,
    swept: Instant,
}

impl<K, V> Default for Expiring<K, V> {
    fn default() -> Self {
        Self { entries: HashMap::new(), swept: Instant::now() }
    }
}

impl<K: std::hash::Hash + Eq, V> Expiring<K, V> {
    fn get(&mut self, key: &K) -> Option<&mut (V, Option<Instant>)> {
        let now = Instant::now();
        if now - self.swept > Duration::from_secs(1) {
            self.sweep();
        }
        self.entries.get_mut(key).filter(|(_, expiry)| expiry.is_none_or(|expiry| expiry > now))
    }

    fn take(&mut self, key: &K) -> Option<V> {
        self.get(key)?;
        self.entries.remove(key).map(|(value, _)| value)
    }

    fn put(&mut self, key: K, value: V, life: Option<Duration>) {
        self.entries.insert(key, (value, life.map(|life| Instant::now() + life)));
    }

    fn sweep(&mut self) -> &HashMap<K, (V, Option<Instant>)> {
        self.swept = Instant::now();
        self.entries.retain(|_, (_, expiry)| expiry.is_none_or(|expiry| expiry > self.swept));
        &self.entries
    }
}
