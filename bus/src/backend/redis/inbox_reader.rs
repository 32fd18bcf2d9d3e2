//! Reads this process's inbox on one shard and, on the home shard, the notices.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use redis::Value;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::TICK;
use super::connection::fault::{Backoff, Fault};
use super::connection::script::Command;
use super::connection::stream;
use super::connection::window::Window;
use super::duty::Duty;
use super::parcels::Parcels;
use super::queue::recovery;
use super::shards::{DedicatedConnection, Inbox, RETRY_BUDGET, Shards};
use crate::routing::Router;
use crate::share::movable;
use crate::stored::{InboxMessage, Notice, Parcel, Party, Seal};

/// Messages that were read are dropped on every tick, or sooner once they weigh this much.
const TRIM_BYTES: usize = 1 << 20;
const SURVEY_INTERVAL: Duration = Duration::from_secs(10);
/// With no calls and no messages, these two are not needed on every tick.
const IDLE_PRESENCE_INTERVAL: Duration = Duration::from_secs(8);
const IDLE_PROBE_INTERVAL: Duration = Duration::from_secs(2);

pub(super) struct InboxReader {
    pub(super) inbox: Arc<Inbox>,
    pub(super) shards: Arc<Shards>,
    pub(super) router: Arc<Router>,
    pub(super) seal: Arc<Seal>,
    pub(super) parcels: Arc<Parcels>,
}

impl InboxReader {
    pub(super) async fn run(self) {
        let (mut backoff, mut window) = (Backoff::default(), Window::default());
        loop {
            let Err(fault) = self.read_one_connection(&mut backoff, &mut window).await;
            window.note_failure();
            self.inbox.shard.reset_after(&fault);
            self.inbox.shard.set_health(Err(Fault::unreachable(&fault).into()));
            backoff.pause(&fault).await;
        }
    }

    async fn read_one_connection(
        &self,
        backoff: &mut Backoff,
        window: &mut Window,
    ) -> Result<Infallible, Fault> {
        let (inbox, shard) = (&self.inbox, &self.inbox.shard);
        let mut connection = shard.dedicated().await?;
        let mut is_new_connection = true;
        let (mut survey, mut presence, mut probe) = (Duty::default(), Duty::default(), Duty::default());
        let mut bytes = 0;
        loop {
            let is_busy = bytes > 0 || self.router.has_calls() || shard.health().is_err();
            if presence.is_due(if is_busy { Duration::ZERO } else { IDLE_PRESENCE_INTERVAL }) {
                inbox.register(std::mem::take(&mut is_new_connection)).await?;
            }
            if survey.is_due(SURVEY_INTERVAL) {
                inbox.renew_survey(&mut connection).await?;
            }
            if probe.is_due(if is_busy { Duration::ZERO } else { IDLE_PROBE_INTERVAL }) {
                shard.measure().await;
                shard.set_health(inbox.check_writable().await.map_err(Into::into));
            }
            // If the search fails, the next connection asks for another.
            if inbox.needs_resync.swap(false, Ordering::AcqRel) {
                recovery::end_lost_calls(&self.shards, &self.router, inbox).await?;
                self.router.notify(Notice::Resync);
            }
            let next_tick = Instant::now() + TICK;
            bytes = 0;
            while Instant::now() < next_tick && bytes < TRIM_BYTES {
                bytes += self.read_once(&mut connection, window, backoff.timeout()).await?;
                *backoff = Backoff::default();
                // The answers go out before the next read does.
                tokio::task::yield_now().await;
            }
        }
    }

    /// Waits for messages and notices, hands them on, and says how many bytes there were.
    async fn read_once(
        &self,
        connection: &mut DedicatedConnection,
        window: &mut Window,
        timeout: Duration,
    ) -> Result<usize, Fault> {
        let (inbox, shard) = (&self.inbox, &self.inbox.shard);
        let mut cursors = *inbox.cursors.lock();
        let command = Command::plain("XREAD").arg((
            "COUNT",
            window.count(),
            "BLOCK",
            TICK.as_millis() as u64,
            "STREAMS",
            &inbox.key,
        ));
        let command = match cursors.notices {
            Some(notices) if shard.index == 0 => {
                command.arg((shard.keys.notices(), cursors.messages.to_string(), notices.to_string()))
            }
            _ => command.arg(cursors.messages.to_string()),
        };
        let (mut count, mut bytes) = (0, 0);
        for (key, entries) in stream::streams(connection.send::<Value>(&command, TICK + timeout).await?) {
            for (id, payload) in stream::entries(entries) {
                count += 1;
                bytes += payload.len();
                if key == inbox.key.as_bytes() {
                    cursors.messages = id;
                    self.deliver_messages(&payload, id <= cursors.relayed);
                } else {
                    cursors.notices = Some(id);
                    self.deliver_notices(&payload);
                }
            }
        }
        *inbox.cursors.lock() = cursors;
        window.note_read(count, bytes);
        Ok(bytes)
    }

    fn deliver_messages(&self, payload: &[u8], was_read_before: bool) {
        for line in lines(payload) {
            if let Some(parcel) = Parcel::decode(line) {
                if !was_read_before {
                    self.unpack_then(parcel, Router::deliver);
                }
                continue;
            }
            match self.seal.decode(line) {
                Some(InboxMessage::Relay(_)) if was_read_before => {}
                Some(InboxMessage::Parcel(call, _, parcel)) if !self.router.awaits(call) => {
                    self.parcels.discard(parcel)
                }
                Some(message) => self.router.deliver(message),
                None => {}
            }
        }
    }

    fn deliver_notices(&self, payload: &[u8]) {
        for line in lines(payload) {
            if let Some(parcel) = Parcel::decode(line) {
                // Every process reads it.
                self.unpack_then(Parcel { is_kept: true, ..parcel }, Router::notify);
            } else if let Some(notice) = self.seal.decode(line) {
                self.router.notify(notice);
            }
        }
    }

    /// Fetches a large message beside the reading of the others.
    fn unpack_then<T: DeserializeOwned + 'static>(&self, parcel: Parcel, deliver: fn(&Router, T)) {
        let (parcels, router, seal) = (self.parcels.clone(), self.router.clone(), self.seal.clone());
        tokio::spawn(movable(async move {
            let _charge = router.budgets.requests.await_room(Party::default(), parcel.size).await;
            let bytes = parcels.get(parcel, RETRY_BUDGET).await;
            parcels.discard(parcel);
            match bytes.ok().flatten().and_then(|bytes| seal.decode(&bytes)) {
                Some(message) => deliver(&router, message),
                None => tracing::warn!(bytes = parcel.size, "a large message was lost"),
            }
        }));
    }
}

/// As `split`, but quick on a payload of megabytes.
fn lines(payload: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    memchr::memchr_iter(b'\n', payload).chain([payload.len()]).filter_map(move |end| {
        let line = &payload[start..end];
        start = end + 1;
        (!line.is_empty()).then_some(line)
    })
}
