//! Instances that belong to one caller, or to the holders of one forwarded credential.
//!
//! A record on the bus names the worker that is home to each caller's instance, and any other worker
//! hands that caller's calls over. The record outlives the instance: that is how a caller comes to be
//! told, once, that their state is gone, instead of being given a blank instance.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use mcpq_bus::{Caller, Delivery, Owner, ProcessId, Token, Unavailable};
use mcpq_config::Isolation;
use mcpq_protocol::{Era, Failure, Json, Reason, digest, method};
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
    rooms: Mutex<HashMap<Tenant, Arc<Room>>>,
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
    /// `None` for a room that serves a single call.
    tenant: Option<Tenant>,
}

/// A call's stay in a room.
pub(super) struct Tenancy(Arc<Room>);

enum Placement {
    Here(Tenancy),
    At(ProcessId),
    Refused(Failure),
}

/// Whom a room is for.
#[derive(Clone, Debug, PartialEq, Eq, Hash, serde::Serialize)]
struct Tenant {
    /// Without one the room has no state worth a home, and any worker may open its own.
    owner: Option<Owner>,
    credential: Option<Token>,
}

impl Tenant {
    /// `None` for a caller whom nothing identifies, whose every call gets an instance of its own.
    fn of(caller: &Caller, isolation: Isolation) -> Option<Self> {
        let owner = match (isolation, caller.session, &caller.principal) {
            (Isolation::Shared, ..) => None,
            (Isolation::Session, Some(session), _) => Some(Owner::Session(session)),
            (Isolation::Session, None, None) => return None,
            (_, _, principal) => Some(Owner::Principal(principal.clone())),
        };
        Some(Self { owner, credential: caller.credential() })
    }
}

impl Isolated {
    pub(super) fn end(&self, owner: &Owner) {
        for (_, room) in self.rooms.lock().iter().filter(|(tenant, _)| tenant.owner.as_ref() == Some(owner)) {
            *room.known.lock() = true;
            room.ended.cancel();
        }
    }

    pub(super) fn end_all(&self) {
        self.closing.cancel();
    }

    fn enter(&self, tenant: &Tenant) -> Option<Tenancy> {
        self.rooms.lock().get(tenant).filter(|room| !room.ended.is_cancelled()).map(Tenancy::of)
    }
}

impl Tenancy {
    fn of(room: &Arc<Room>) -> Self {
        room.usage.lock().0 += 1;
        Self(room.clone())
    }

    /// The room's instance, once it has started. A room that holds no state is replaced if it has ended.
    pub(super) async fn instance(
        &mut self,
        service: &Arc<Service>,
        caller: &Caller,
    ) -> Result<Arc<dyn Instance>, Broken> {
        if self.0.ended.is_cancelled()
            && let Some(tenant) = self.0.tenant.clone().filter(|tenant| tenant.owner.is_none())
            && let Placement::Here(tenancy) = service.open_room(Some(tenant), caller)
        {
            *self = tenancy;
        }
        let mut instance = self.0.instance.subscribe();
        let started = instance.wait_for(Option::is_some).await.ok().and_then(|started| started.clone());
        started.unwrap_or_else(|| Err(gone()))
    }

    /// After a broken attempt: the failure to report, if the instance and its state are gone.
    pub(super) fn lost(&self, may_have_run: bool) -> Option<Failure> {
        let has_state = self.0.tenant.as_ref().is_none_or(|tenant| tenant.owner.is_some());
        let ended = match self.0.instance.borrow().clone().filter(|_| has_state)? {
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
        if self.0.tenant.is_none() {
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

impl Service {
    /// Finds a call its caller's instance. Gives `None` once the call has been handed over or ended.
    pub(super) async fn place(self: &Arc<Self>, delivery: Delivery) -> Option<(Delivery, Tenancy)> {
        let call = delivery.handle().call();
        // Lists are the same for all who hold a credential, so reading them takes no caller's own instance.
        let isolation =
            if call.method == method::OWN_LISTINGS { Isolation::Shared } else { self.server().isolation };
        let tenant = Tenant::of(&call.caller, isolation);
        let placement = match tenant.as_ref().filter(|tenant| tenant.owner.is_some()) {
            Some(tenant) => self
                .find_home(tenant, &call.caller)
                .await
                .unwrap_or_else(|cause| Placement::Refused(cause.into())),
            None => self.open_room(tenant.clone(), &call.caller),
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
                    self.forget_home(tenant.as_ref()).await;
                    (delivery, state_lost())
                }
            },
        };
        let may_have_run = delivery.handle().attempt() > 1;
        delivery.finish(Failure { may_have_run, ..failure }.into());
        None
    }

    fn home_key(&self, tenant: &Tenant) -> String {
        format!("home:{}:{}", self.name(), digest(Json::of(tenant).as_str().as_bytes()))
    }

    async fn forget_home(&self, tenant: Option<&Tenant>) {
        if let Some(tenant) = tenant.filter(|tenant| tenant.owner.is_some()) {
            // If this fails the caller is told a second time, which is the safe side.
            let _ = self.bus.take::<ProcessId>(&self.home_key(tenant)).await;
        }
    }

    async fn find_home(self: &Arc<Self>, tenant: &Tenant, caller: &Caller) -> Result<Placement, Unavailable> {
        if let Some(tenancy) = self.isolated.enter(tenant) {
            return Ok(Placement::Here(tenancy));
        }
        let _deciding = self.isolated.deciding.lock().await;
        if let Some(tenancy) = self.isolated.enter(tenant) {
            return Ok(Placement::Here(tenancy));
        }
        let known = self.isolated.rooms.lock().remove(tenant).is_some_and(|room| *room.known.lock());
        let placement = match self.bus.claim(&self.home_key(tenant), &self.bus.id(), HOME_LIFE).await? {
            Some(home) if home != self.bus.id() => Placement::At(home),
            Some(_) if !known => Placement::Refused(state_lost()),
            _ => self.open_room(Some(tenant.clone()), caller),
        };
        if matches!(placement, Placement::Refused(_)) {
            self.forget_home(Some(tenant)).await;
        }
        Ok(placement)
    }

    /// Enters the tenant's room, which is opened unless it is open already.
    fn open_room(self: &Arc<Self>, tenant: Option<Tenant>, caller: &Caller) -> Placement {
        let mut rooms = self.isolated.rooms.lock();
        if let Some(room) =
            tenant.as_ref().and_then(|tenant| rooms.get(tenant)).filter(|room| !room.ended.is_cancelled())
        {
            return Placement::Here(Tenancy::of(room));
        }
        if self.metrics.instances.get() >= self.server().max_instances as i64 {
            return Placement::Refused(Failure::not_run(
                Reason::Overloaded,
                "the server has as many isolated callers as it may",
            ));
        }
        self.metrics.instances.inc();
        let owner = tenant.as_ref().and_then(|tenant| tenant.owner.clone());
        let signals = Signals {
            exclusive: tenant.is_none() || owner.is_some(),
            updates: tenant.as_ref().map(|_| self.updates.0.clone()),
            forwarded: caller.forwarded.clone(),
            credential: caller.credential(),
            owner,
            ..Signals::default()
        };
        let room = Arc::new(Room {
            instance: watch::Sender::new(None),
            usage: Mutex::new((0, Instant::now())),
            ended: self.isolated.closing.child_token(),
            known: Mutex::new(false),
            tenant: tenant.clone(),
        });
        rooms.extend(tenant.map(|tenant| (tenant, room.clone())));
        let (tenancy, era) = (Tenancy::of(&room), signals.exclusive.then(|| caller.revision.era()));
        self.stopping.spawn(self.clone().keep_room(room, signals, era));
        Placement::Here(tenancy)
    }

    async fn keep_room(self: Arc<Self>, room: Arc<Room>, signals: Signals, era: Option<Era>) {
        let started = room.ended.run_until_cancelled(self.recipe.start(Arc::new(signals), era)).await;
        match started.unwrap_or_else(|| Err(gone())) {
            Ok(instance) => {
                room.instance.send_replace(Some(Ok(instance.clone())));
                tokio::select! {
                    () = room.ended.cancelled() => {}
                    cause = instance.ended() => tracing::warn!(server = %self.name(), cause = cause.as_str(), "an isolated instance has ended"),
                    () = self.until_idle(&room) => {}
                }
                room.ended.cancel();
                room.instance.send_replace(Some(Err(gone())));
                instance.stop().await;
            }
            Err(broken) => {
                // It never had any state to lose.
                *room.known.lock() = true;
                room.ended.cancel();
                let stage = if broken.stage == Stage::Unauthorized { broken.stage } else { Stage::Refused };
                room.instance.send_replace(Some(Err(Broken::new(stage, broken))));
            }
        }
        self.metrics.instances.dec();
        // Calls that were in the room get to learn of its end first.
        while room.usage.lock().0 > 0 {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let Some(tenant) = &room.tenant else { return };
        let _deciding = self.isolated.deciding.lock().await;
        let was_current = match self.isolated.rooms.lock().entry(tenant.clone()) {
            Entry::Occupied(current) if Arc::ptr_eq(current.get(), &room) => Some(current.remove()),
            _ => None,
        };
        if was_current.is_some() && *room.known.lock() {
            self.forget_home(Some(tenant)).await;
        }
    }

    /// Resolves when the room has gone unused for `idle_timeout`. Meanwhile it keeps the record of its home.
    async fn until_idle(&self, room: &Room) {
        let idle_timeout = self.server().idle_timeout;
        loop {
            tokio::time::sleep((idle_timeout / 4).min(Duration::from_secs(30))).await;
            let (calls, since) = *room.usage.lock();
            if calls == 0 && since.elapsed() >= idle_timeout {
                return;
            }
            if let Some(tenant) = room.tenant.as_ref().filter(|tenant| tenant.owner.is_some()) {
                let _ = self.bus.put(&self.home_key(tenant), &self.bus.id(), HOME_LIFE).await;
            }
        }
    }
}
