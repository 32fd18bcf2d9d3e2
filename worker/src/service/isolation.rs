//! Instances that belong to one caller.
//!
//! A record on the bus names the worker that is home to each caller's instance, and any other worker
//! hands that caller's calls over. The record outlives the instance: that is how a caller comes to be
//! told, once, that their state is gone, instead of being given a blank instance.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use mcpq_bus::{Caller, Delivery, Owner, ProcessId, Unavailable};
use mcpq_config::Isolation;
use mcpq_protocol::{Era, Failure, Json, Reason, digest};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Service;
use crate::instance::{Broken, Instance, Signals, Stage};

/// How long after its last use a lost instance is still reported.
const HOME_LIFE: Duration = Duration::from_secs(24 * 3600);

#[derive(Default)]
pub(super) struct Isolated {
    rooms: Mutex<HashMap<Owner, Arc<Room>>>,
    /// Taken to decide on a caller who has no room yet, so that their concurrent calls agree.
    deciding: tokio::sync::Mutex<()>,
    closing: CancellationToken,
}

/// One isolated instance, from before it starts until it has ended.
struct Room {
    instance: watch::Sender<Option<Result<Arc<dyn Instance>, Broken>>>,
    /// The calls in it, and when the last one left.
    usage: Mutex<(usize, Instant)>,
    ended: CancellationToken,
    /// The caller has been told of the end, or has asked for it.
    known: Mutex<bool>,
    single_use: bool,
}

/// A call's stay in a room.
pub(super) struct Tenancy(Arc<Room>);

enum Placement {
    Here(Tenancy),
    At(ProcessId),
    Refused(Failure),
}

impl Isolated {
    pub(super) fn end(&self, owner: &Owner) {
        if let Some(room) = self.rooms.lock().get(owner) {
            *room.known.lock() = true;
            room.ended.cancel();
        }
    }

    pub(super) fn end_all(&self) {
        self.closing.cancel();
    }

    fn enter(&self, owner: &Owner) -> Option<Tenancy> {
        self.rooms.lock().get(owner).filter(|room| !room.ended.is_cancelled()).map(Tenancy::of)
    }
}

impl Tenancy {
    fn of(room: &Arc<Room>) -> Self {
        room.usage.lock().0 += 1;
        Self(room.clone())
    }

    pub(super) async fn instance(&self) -> Result<Arc<dyn Instance>, Broken> {
        let mut instance = self.0.instance.subscribe();
        let started = instance.wait_for(Option::is_some).await.ok().and_then(|started| started.clone());
        started.unwrap_or_else(|| Err(gone()))
    }

    /// After a broken attempt: the failure to report, if the instance and its state are gone.
    pub(super) fn lost(&self, may_have_run: bool) -> Option<Failure> {
        let instance = self.0.instance.borrow().clone()?;
        let ended = match &instance {
            Ok(instance) => futures_util::FutureExt::now_or_never(instance.ended()).is_some(),
            Err(broken) => broken.stage == Stage::Unsent,
        };
        ended.then(|| {
            *self.0.known.lock() = true;
            Failure { may_have_run, ..state_lost() }
        })
    }
}

impl Drop for Tenancy {
    fn drop(&mut self) {
        let mut usage = self.0.usage.lock();
        *usage = (usage.0 - 1, Instant::now());
        if self.0.single_use {
            self.0.ended.cancel();
        }
    }
}

fn gone() -> Broken {
    Broken::new(Stage::Unsent, "the isolated instance has ended")
}

fn state_lost() -> Failure {
    Failure::not_run(
        Reason::StateLost,
        "the server's state for this caller was lost; the next call starts afresh",
    )
}

/// `None` for a caller whom nothing identifies, whose every call gets an instance of its own.
fn owner_of(caller: &Caller, isolation: Isolation) -> Option<Owner> {
    match (isolation, caller.session, &caller.principal) {
        (Isolation::Session, Some(session), _) => Some(Owner::Session(session)),
        (Isolation::Session, None, None) => None,
        (_, _, principal) => Some(Owner::Principal(principal.clone())),
    }
}

impl Service {
    /// Finds a call its caller's instance. Gives `None` once the call has been handed over or ended.
    pub(super) async fn place(self: &Arc<Self>, delivery: Delivery) -> Option<(Delivery, Tenancy)> {
        let caller = &delivery.handle().call().caller;
        let (owner, era) = (owner_of(caller, self.server().isolation), caller.revision.era());
        let placement = match &owner {
            Some(owner) => {
                self.find_home(owner, era).await.unwrap_or_else(|cause| Placement::Refused(cause.into()))
            }
            None => self.open_room(None, era),
        };
        let (delivery, failure) = match placement {
            Placement::Here(tenancy) => return Some((delivery, tenancy)),
            Placement::Refused(failure) => (delivery, failure),
            Placement::At(home) => match delivery.hand_over(home).await.err()? {
                (delivery, Err(_)) => {
                    // It is not known who has the call now, and a release counts only from its holder.
                    delivery.release();
                    return None;
                }
                (delivery, Ok(())) => {
                    self.forget_home(owner.as_ref()).await;
                    (delivery, state_lost())
                }
            },
        };
        let may_have_run = delivery.handle().attempt() > 1;
        delivery.finish(Failure { may_have_run, ..failure }.into());
        None
    }

    fn home_key(&self, owner: &Owner) -> String {
        format!("home:{}:{}", self.name(), digest(Json::of(owner).as_str().as_bytes()))
    }

    async fn forget_home(&self, owner: Option<&Owner>) {
        if let Some(owner) = owner {
            // If this fails the caller is told a second time, which is the safe side.
            let _ = self.bus.take::<ProcessId>(&self.home_key(owner)).await;
        }
    }

    async fn find_home(self: &Arc<Self>, owner: &Owner, era: Era) -> Result<Placement, Unavailable> {
        if let Some(tenancy) = self.isolated.enter(owner) {
            return Ok(Placement::Here(tenancy));
        }
        let _deciding = self.isolated.deciding.lock().await;
        if let Some(tenancy) = self.isolated.enter(owner) {
            return Ok(Placement::Here(tenancy));
        }
        let known = self.isolated.rooms.lock().remove(owner).is_some_and(|room| *room.known.lock());
        let placement = match self.bus.claim(&self.home_key(owner), &self.bus.id(), HOME_LIFE).await? {
            Some(home) if home != self.bus.id() => Placement::At(home),
            Some(_) if !known => Placement::Refused(state_lost()),
            _ => self.open_room(Some(owner.clone()), era),
        };
        if matches!(placement, Placement::Refused(_)) {
            self.forget_home(Some(owner)).await;
        }
        Ok(placement)
    }

    fn open_room(self: &Arc<Self>, owner: Option<Owner>, era: Era) -> Placement {
        let mut rooms = self.isolated.rooms.lock();
        if self.metrics.instances.get() >= self.server().max_instances as i64 {
            return Placement::Refused(Failure::not_run(
                Reason::Overloaded,
                "the server has as many isolated callers as it may",
            ));
        }
        self.metrics.instances.inc();
        let room = Arc::new(Room {
            instance: watch::Sender::new(None),
            usage: Mutex::new((0, Instant::now())),
            ended: self.isolated.closing.child_token(),
            known: Mutex::new(false),
            single_use: owner.is_none(),
        });
        rooms.extend(owner.clone().map(|owner| (owner, room.clone())));
        let tenancy = Tenancy::of(&room);
        self.stopping.spawn(self.clone().keep_room(room, owner, era));
        Placement::Here(tenancy)
    }

    async fn keep_room(self: Arc<Self>, room: Arc<Room>, owner: Option<Owner>, era: Era) {
        let signals = Signals {
            exclusive: true,
            updates: owner.as_ref().map(|_| self.updates.0.clone()),
            owner: owner.clone(),
            ..Signals::default()
        };
        let started = room.ended.run_until_cancelled(self.recipe.start(Arc::new(signals), Some(era))).await;
        match started.unwrap_or_else(|| Err(gone())) {
            Ok(instance) => {
                room.instance.send_replace(Some(Ok(instance.clone())));
                tokio::select! {
                    () = room.ended.cancelled() => {}
                    cause = instance.ended() => tracing::warn!(server = %self.name(), cause = cause.as_str(), "an isolated instance has ended"),
                    () = self.until_idle(&room, owner.as_ref()) => {}
                }
                room.ended.cancel();
                room.instance.send_replace(Some(Err(gone())));
                instance.stop().await;
            }
            Err(broken) => {
                // It never had any state to lose.
                *room.known.lock() = true;
                room.ended.cancel();
                room.instance.send_replace(Some(Err(Broken::new(Stage::Refused, broken))));
            }
        }
        self.metrics.instances.dec();
        // Calls that were in the room get to learn of its end first.
        while room.usage.lock().0 > 0 {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let Some(owner) = owner else { return };
        let _deciding = self.isolated.deciding.lock().await;
        let is_current =
            self.isolated.rooms.lock().get(&owner).is_some_and(|current| Arc::ptr_eq(current, &room));
        if is_current && self.isolated.rooms.lock().remove(&owner).is_some() && *room.known.lock() {
            self.forget_home(Some(&owner)).await;
        }
    }

    /// Resolves when the room has gone unused for `idle_timeout`. Meanwhile it keeps the record of its home.
    async fn until_idle(&self, room: &Room, owner: Option<&Owner>) {
        let idle_timeout = self.server().idle_timeout;
        loop {
            tokio::time::sleep((idle_timeout / 4).min(Duration::from_secs(30))).await;
            let (calls, since) = *room.usage.lock();
            if calls == 0 && since.elapsed() >= idle_timeout {
                return;
            }
            if let Some(owner) = owner {
                let _ = self.bus.put(&self.home_key(owner), &self.bus.id(), HOME_LIFE).await;
            }
        }
    }
}
