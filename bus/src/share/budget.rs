//! Bounds the bytes of large values that a process holds.
//!
//! A caller may hold no more than it leaves free: half of a budget when it is alone, so there is always room for one
//! who comes later.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::memory;
use crate::stored::Party;

/// A gateway or a worker uses two budgets, a value is held two or three times over on its way, and the rest needs room too.
const MEMORY_PER_BYTE: u64 = 12;
const DEFAULT_WITHOUT_LIMIT: u64 = 256 << 20;

/// Each stage of a call has a budget of its own, so that none can keep out the stage that it is waiting for.
#[derive(Clone, Default)]
pub struct Budgets {
    /// What a gateway has from callers.
    pub requests: Budget,
    /// What a worker is running.
    pub calls: Budget,
    /// What a worker has from servers.
    pub results: Budget,
    /// What a gateway has for callers.
    pub responses: Budget,
}

#[derive(Clone)]
pub struct Budget(Arc<Shared>);

struct Shared {
    ledger: Mutex<Ledger>,
    released: Notify,
}

struct Ledger {
    total: usize,
    held: usize,
    /// What accounts hold beyond half of the total. One huge value is not to keep all others out, so this is not counted.
    excess: usize,
    accounts: HashMap<Party, Account>,
}

struct Account {
    held: usize,
    /// When it was opened, or any of its bytes last moved on.
    moved: Instant,
}

/// Bytes that a party holds. They are given back when this is dropped.
pub struct Charge {
    budget: Budget,
    party: Party,
    bytes: usize,
}

impl Default for Budget {
    fn default() -> Self {
        let ledger =
            Ledger { total: Self::default_total(), held: 0, excess: 0, accounts: HashMap::default() };
        Self(Arc::new(Shared { ledger: Mutex::new(ledger), released: Notify::new() }))
    }
}

impl Budget {
    /// A value of up to this size costs no more than a connection's buffer. It is not charged, and travels whole.
    pub const SMALL: usize = 64 << 10;
    /// A party whose share is full, and that takes no byte for this long, is not waited for.
    const PATIENCE: Duration = Duration::from_secs(5);

    /// By the memory that this process may use.
    pub fn default_total() -> usize {
        static LIMIT: LazyLock<Option<u64>> = LazyLock::new(memory::limit);
        let total = LIMIT.map_or(DEFAULT_WITHOUT_LIMIT, |limit| limit / MEMORY_PER_BYTE);
        total.try_into().unwrap_or(usize::MAX)
    }

    pub fn total(&self) -> usize {
        self.0.ledger.lock().total
    }

    pub fn set_total(&self, total: usize) {
        let mut ledger = self.0.ledger.lock();
        ledger.total = total;
        ledger.excess = ledger.accounts.values().map(|account| account.held.saturating_sub(total / 2)).sum();
        drop(ledger);
        self.0.released.notify_waiters();
    }

    pub fn held(&self) -> usize {
        self.0.ledger.lock().held
    }

    /// Charges bytes that are in memory already, whether or not there is room.
    pub fn charge(&self, party: Party, bytes: usize) -> Charge {
        self.0.ledger.lock().add(party, bytes);
        Charge { budget: self.clone(), party, bytes }
    }

    /// A party's first value gets in while there is any room at all, or one larger than its share never could.
    pub fn try_charge(&self, party: Party, bytes: usize) -> Option<Charge> {
        let mut ledger = self.0.ledger.lock();
        let is_first = !ledger.accounts.contains_key(&party) && ledger.free() > 0;
        (is_first || ledger.has_share(party, bytes)).then(|| {
            ledger.add(party, bytes);
            Charge { budget: self.clone(), party, bytes }
        })
    }

    /// Waits for room, however long that takes. Cancel-safe.
    pub async fn await_room(&self, party: Party, bytes: usize) -> Charge {
        loop {
            let released = self.0.released.notified();
            if let Some(charge) = self.try_charge(party, bytes) {
                return charge;
            }
            released.await;
        }
    }

    /// Waits for room for as long as the party goes on taking what it holds. Cancel-safe.
    pub async fn await_reader(&self, party: Party, bytes: usize) -> Option<Charge> {
        let mut room = std::pin::pin!(self.await_room(party, bytes));
        loop {
            tokio::select! {
                biased;
                charge = &mut room => return Some(charge),
                () = std::future::ready(()), if self.0.ledger.lock().has_stalled(party) => return None,
                () = tokio::time::sleep(Self::PATIENCE / 20) => {}
            }
        }
    }

    /// Whether a party has no room for more, and has stopped taking what it holds.
    pub fn is_stuck(&self, party: Party) -> bool {
        let ledger = self.0.ledger.lock();
        let Some(account) = ledger.accounts.get(&party) else { return false };
        // A share that is half full may have no room for the next value.
        ledger.has_stalled(party) && !ledger.has_share(party, account.held)
    }

    /// Resolves once any bytes are given back from now on.
    pub fn released(&self) -> impl Future<Output = ()> {
        self.0.released.notified()
    }
}

impl Ledger {
    fn free(&self) -> usize {
        self.total.saturating_sub(self.held - self.excess)
    }

    fn has_share(&self, party: Party, bytes: usize) -> bool {
        let own = self.accounts.get(&party).map_or(0, |account| account.held);
        own + bytes <= self.free().saturating_sub(bytes)
    }

    fn has_stalled(&self, party: Party) -> bool {
        self.accounts.get(&party).is_some_and(|account| account.moved.elapsed() > Budget::PATIENCE)
    }

    fn add(&mut self, party: Party, bytes: usize) {
        if bytes > 0 {
            let (own, moved) =
                self.accounts.get(&party).map_or_else(|| (0, Instant::now()), |it| (it.held, it.moved));
            self.set(party, Account { held: own + bytes, moved });
        }
    }

    fn subtract(&mut self, party: Party, bytes: usize) {
        let own = self.accounts.get(&party).map_or(0, |account| account.held);
        self.set(party, Account { held: own - bytes, moved: Instant::now() });
    }

    fn set(&mut self, party: Party, account: Account) {
        let (half, after) = (self.total / 2, account.held);
        let before =
            if after > 0 { self.accounts.insert(party, account) } else { self.accounts.remove(&party) };
        let before = before.map_or(0, |account| account.held);
        self.held = self.held + after - before;
        self.excess = self.excess + after.saturating_sub(half) - before.saturating_sub(half);
    }
}

impl Charge {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Says whether the party's share had room for that much more.
    pub fn try_add(&mut self, bytes: usize) -> bool {
        let mut ledger = self.budget.0.ledger.lock();
        let has_room = ledger.has_share(self.party, bytes);
        if has_room {
            ledger.add(self.party, bytes);
            self.bytes += bytes;
        }
        has_room
    }

    /// Adds bytes whether or not there is room.
    pub fn add(&mut self, bytes: usize) {
        self.budget.0.ledger.lock().add(self.party, bytes);
        self.bytes += bytes;
    }

    /// Notes that the party is taking these bytes, though they cannot be given back yet.
    pub fn note_progress(&self) {
        if let Some(account) = self.budget.0.ledger.lock().accounts.get_mut(&self.party) {
            account.moved = Instant::now();
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.budget.0.ledger.lock().subtract(self.party, self.bytes);
        self.budget.0.released.notify_waiters();
    }
}
