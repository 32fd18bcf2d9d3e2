//! A map whose entries expire, as keys do in Redis.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

/// Expired entries are swept as it is used, at most once a second.
pub(super) struct Expiring<K, V> {
    pub(super) entries: HashMap<K, (V, Option<Instant>)>,
    swept: Instant,
}

impl<K, V> Default for Expiring<K, V> {
    fn default() -> Self {
        Self { entries: HashMap::new(), swept: Instant::now() }
    }
}

impl<K: std::hash::Hash + Eq, V> Expiring<K, V> {
    pub(super) fn get(&mut self, key: &K) -> Option<&mut (V, Option<Instant>)> {
        self.sweep_if_due();
        let now = Instant::now();
        self.entries.get_mut(key).filter(|(_, expiry)| expiry.is_none_or(|expiry| expiry > now))
    }

    pub(super) fn take(&mut self, key: &K) -> Option<V> {
        self.get(key)?;
        self.entries.remove(key).map(|(value, _)| value)
    }

    pub(super) fn put(&mut self, key: K, value: V, life: Option<Duration>) {
        self.entries.insert(key, (value, life.map(|life| Instant::now() + life)));
    }

    pub(super) fn sweep_if_due(&mut self) {
        if self.swept.elapsed() > Duration::from_secs(1) {
            self.sweep();
        }
    }

    pub(super) fn sweep(&mut self) -> &HashMap<K, (V, Option<Instant>)> {
        self.swept = Instant::now();
        self.entries.retain(|_, (_, expiry)| expiry.is_none_or(|expiry| expiry > self.swept));
        &self.entries
    }
}
