//! Puts calls on the bus, and takes up those that any gateway has put there.

use std::sync::Arc;
use std::time::Duration;

use mcpq_bus::{Admission, Bus, Call, Pending, Position};
use mcpq_protocol::{Id, ServerName};
use tokio::time::Instant;

use super::bookmark::Bookmark;
use super::in_flight::{InFlightCall, QueuedCall, Surroundings};
use super::join::Joiner;
use super::target::Target;
use crate::request::Client;
use crate::state::catalog::{Catalog, LinkEditor};
use crate::state::limits::CallPermit;

/// A call that has ended can be read after its deadline, which takes a moment.
const MIN_TIME_TO_RESUME: Duration = Duration::from_secs(1);

pub(crate) struct Dispatcher {
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) surroundings: Arc<Surroundings>,
}

impl Dispatcher {
    fn bus(&self) -> &Bus {
        &self.surroundings.bus
    }

    pub(super) fn submit(
        &self,
        client: &Client,
        id: &Id,
        mut call: Call,
        admission: Admission,
        target: &Target,
        permit: CallPermit,
    ) -> InFlightCall {
        let mut observation = self.surroundings.observer.start(client, id, &mut call, target);
        let deadline = observation.began + call.timeout();
        let pending = self.bus().submit(&target.server.name, target.server.terms(), call, admission);
        observation.span.set("mcpq.call.id", || pending.id().to_string());
        let mut queued = self.track(client, &target.server.name, pending, deadline);
        queued.accounting = Some((observation, permit));
        queued.into()
    }

    /// Takes up a call after `position`, as the answer to the request `id`.
    pub(crate) fn resume(
        &self,
        client: &Client,
        id: &Id,
        bookmark: &Bookmark,
        position: Position,
    ) -> InFlightCall {
        let mut call = InFlightCall::from(self.follow(client, bookmark, position, MIN_TIME_TO_RESUME));
        call.cancel_on_request(client, id, false);
        call
    }

    /// Takes up a call after `position`, for a request that repeats the one which started it.
    pub(super) fn join(
        &self,
        client: &Client,
        bookmark: &Bookmark,
        position: Position,
        joiner: Joiner,
    ) -> InFlightCall {
        let mut queued = self.follow(client, bookmark, position, MIN_TIME_TO_RESUME);
        queued.joiner = Some(joiner);
        queued.into()
    }

    /// Reads a call after `position`, and leaves it running whatever becomes of the reader.
    pub(crate) fn watch(&self, client: &Client, bookmark: &Bookmark, position: Position) -> InFlightCall {
        let mut queued = self.follow(client, bookmark, position, Duration::ZERO);
        queued.is_read_only = true;
        // The call may have been made with another credential than its reader's.
        queued.principal = None;
        queued.into()
    }

    fn follow(
        &self,
        client: &Client,
        bookmark: &Bookmark,
        position: Position,
        least_time: Duration,
    ) -> Box<QueuedCall> {
        let deadline = Instant::now() + bookmark.time_left(self.bus()).max(least_time);
        let pending = self.bus().follow(bookmark.ticket.clone(), position);
        self.track(client, bookmark.ticket.server(), pending, deadline)
    }

    fn track(
        &self,
        client: &Client,
        server: &ServerName,
        pending: Pending,
        deadline: Instant,
    ) -> Box<QueuedCall> {
        let mut queued = QueuedCall::new(self.surroundings.clone(), pending, deadline);
        queued.links = LinkEditor::new(&self.catalog, client, server);
        queued.principal.clone_from(&client.principal);
        queued
    }
}
