//! A lock that one holder in the cluster has at a time, for as long as it keeps renewing it.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::backend::RecordAction;
use crate::error::Fallible;
use crate::handle::Bus;
use crate::stored::{Token, wire};

/// One would-be holder of a lock.
pub struct Lock {
    bus: Bus,
    key: String,
    /// Not sealed, because the bus compares it.
    holder: Vec<u8>,
    /// Until then, nobody else can have the lock.
    held_until: Mutex<Option<Instant>>,
}

impl Bus {
    /// `name` is made by mcpq, as the key of a record is.
    pub fn lock(&self, name: &str) -> Lock {
        Lock {
            bus: self.clone(),
            key: format!("lock:{name}"),
            holder: wire::encode(&Token::random()),
            held_until: Mutex::default(),
        }
    }
}

impl Lock {
    /// How long a lock outlasts its last renewal.
    pub const LIFE: Duration = Duration::from_secs(6);
    /// How often a holder renews the lock, and others ask for it.
    pub const INTERVAL: Duration = Duration::from_secs(1);

    /// Takes or renews the lock. Says whether it did, which it does unless another holds it.
    pub async fn hold(&self) -> Fallible<bool> {
        let asked = Instant::now();
        let action = RecordAction::Hold(self.holder.clone(), Self::LIFE);
        let before = self.bus.backend().record(&self.key, action).await?;
        let is_held = before.is_none_or(|holder| holder == self.holder);
        *self.held_until.lock() = is_held.then_some(asked + Self::LIFE);
        Ok(is_held)
    }

    /// Waits for the lock, and calls `on_busy` each time that another has it.
    pub async fn acquire(&self, on_busy: impl Fn()) {
        // The bus's incarnation, when another last had the lock.
        let mut seen_busy = None;
        loop {
            if self.may_have_been_forgotten(seen_busy).await {
                // Its holder gets the time to put it back.
                seen_busy = None;
                tokio::time::sleep(Self::LIFE).await;
            }
            match self.hold().await {
                Ok(true) => return,
                Ok(false) => {
                    seen_busy = Some(self.bus.backend().incarnation());
                    on_busy();
                }
                Err(_) => {}
            }
            tokio::time::sleep(Self::INTERVAL).await;
        }
    }

    async fn may_have_been_forgotten(&self, seen_busy: Option<u64>) -> bool {
        let Some(incarnation) = seen_busy else { return false };
        // Only an answer shows which incarnation is there now.
        while self.bus.backend().record(&self.key, RecordAction::Get).await.is_err() {
            tokio::time::sleep(Self::INTERVAL).await;
        }
        self.bus.backend().incarnation() != incarnation
    }

    /// Whether it is sure that nobody else has the lock. That lapses while the bus is away.
    pub fn is_held(&self) -> bool {
        self.held_until.lock().is_some_and(|until| Instant::now() < until)
    }

    pub async fn release(&self) {
        *self.held_until.lock() = None;
        // Otherwise it lapses by itself.
        let _ = self.bus.backend().record(&self.key, RecordAction::Release(self.holder.clone())).await;
    }
}
