//! Instances that belong to one caller, or to the holders of one forwarded credential.
//!
//! A record on the bus names the worker that is home to each caller's instance, and any other worker
//! hands that caller's calls over. The record outlives the instance: that is how a caller comes to be
//! told, once, that their state is gone, instead of being given a blank instance.

mod instance;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use mcpq_bus::{Bus, Caller, Delivery, Notice, Owner, ProcessId, Unavailable};
use mcpq_config::{Isolation, Server, Source};
use mcpq_protocol::{Era, Failure, Json, Reason, digest, method};
use parking_lot::Mutex;
use prometheus::IntGauge;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub(super) use self::instance::InstanceGuard;
use self::instance::{IsolatedInstance, Tenant, instance_ended, state_lost};
use crate::outbound::{ErrorKind, SourceError};
use crate::sources::{Instance, InstanceContext, Launcher};

/// How long after its last use a lost instance is still reported.
const HOME_LIFE: Duration = Duration::from_secs(24 * 3600);
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct IsolatedInstances {
    launcher: Arc<Launcher>,
    bus: Bus,
    by_tenant: Mutex<HashMap<Tenant, Arc<IsolatedInstance>>>,
    /// How many there are, those without a tenant included.
    count: IntGauge,
    /// Taken to decide on a caller who has no instance yet, so that their concurrent calls agree.
    deciding: tokio::sync::Mutex<()>,
    notices: mpsc::Sender<Notice>,
    last_warning: Mutex<Option<Instant>>,
    closing: CancellationToken,
    tasks: TaskTracker,
}

/// Where a call is to run.
enum Placement {
    Here(InstanceGuard),
    At(ProcessId),
    Refused(Failure),
}

impl IsolatedInstances {
    pub(super) fn new(
        launcher: Arc<Launcher>,
        bus: Bus,
        count: IntGauge,
        notices: mpsc::Sender<Notice>,
        tasks: TaskTracker,
    ) -> Arc<Self> {
        Arc::new(Self {
            launcher,
            bus,
            by_tenant: Mutex::default(),
            count,
            deciding: tokio::sync::Mutex::default(),
            notices,
            last_warning: Mutex::default(),
            closing: CancellationToken::new(),
            tasks,
        })
    }

    fn server(&self) -> &Server {
        self.launcher.server()
    }

    /// Whether this caller may not use a shared instance.
    pub(super) fn is_needed_by(&self, caller: &Caller) -> bool {
        // An MCP server keeps state for a session, so each forwarded credential gets one of its own.
        let has_own_session =
            !caller.forwarded.is_empty() && matches!(self.server().source, Source::Remote(_));
        self.server().isolation != Isolation::Shared || has_own_session
    }

    pub(super) fn end(&self, owner: &Owner) {
        for (tenant, isolated) in &*self.by_tenant.lock() {
            if tenant.owner.as_ref() == Some(owner) {
                isolated.mark_end_as_known();
                isolated.ended.cancel();
            }
        }
    }

    pub(super) fn end_all(&self) {
        self.closing.cancel();
    }

    /// Finds a call its caller's instance. Gives `None` once the call has been handed over or ended.
    pub(super) async fn place(self: &Arc<Self>, delivery: Delivery) -> Option<(Delivery, InstanceGuard)> {
        let call = delivery.handle().call();
        // Lists are the same for all who hold a credential, so reading them takes no caller's own instance.
        let isolation =
            if call.method == method::OWN_LISTINGS { Isolation::Shared } else { self.server().isolation };
        let tenant = Tenant::of(&call.caller, isolation);
        if tenant.is_none() {
            self.warn_of_caller_without_session();
        }
        let placement = match &tenant {
            Some(tenant) if tenant.has_home() => {
                let home = self.find_home(tenant, &call.caller).await;
                home.unwrap_or_else(|cause| Placement::Refused(cause.into()))
            }
            _ => self.enter_or_start(tenant.clone(), &call.caller),
        };
        match placement {
            Placement::Here(guard) => return Some((delivery, guard)),
            Placement::Refused(failure) => refuse(delivery, failure),
            Placement::At(home) => self.hand_over(delivery, home, tenant.as_ref()).await,
        }
        None
    }

    fn warn_of_caller_without_session(&self) {
        let mut warned = self.last_warning.lock();
        if warned.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
            *warned = Some(Instant::now());
            tracing::warn!(
                server = %self.server().name,
                "a caller has neither a session nor a credential, so each of its calls gets a new instance and keeps no state"
            );
        }
    }

    async fn hand_over(&self, delivery: Delivery, home: ProcessId, tenant: Option<&Tenant>) {
        match delivery.hand_over(home).await {
            Ok(()) => {}
            // It is not known who has the call now, and a release counts only from its holder.
            Err((delivery, Err(_))) => delivery.release(),
            // The home is gone.
            Err((delivery, Ok(()))) => {
                if let Some(tenant) = tenant {
                    self.forget_home(tenant).await;
                }
                refuse(delivery, state_lost());
            }
        }
    }

    /// The instance that a call was placed on, once it has started. One that holds no state is replaced
    /// if it has ended.
    pub(super) async fn instance(
        self: &Arc<Self>,
        guard: &mut InstanceGuard,
        caller: &Caller,
    ) -> Result<Arc<dyn Instance>, SourceError> {
        if let Some(tenant) = guard.replaceable().cloned()
            && let Placement::Here(replacement) = self.enter_or_start(Some(tenant), caller)
        {
            *guard = replacement;
        }
        guard.started().await
    }

    fn home_key(&self, tenant: &Tenant) -> String {
        format!("home:{}:{}", self.server().name, digest(Json::of(tenant).as_str().as_bytes()))
    }

    async fn forget_home(&self, tenant: &Tenant) {
        if tenant.has_home() {
            // If this fails the caller is told a second time, which is the safe side.
            let _ = self.bus.take::<ProcessId>(&self.home_key(tenant)).await;
        }
    }

    async fn find_home(self: &Arc<Self>, tenant: &Tenant, caller: &Caller) -> Result<Placement, Unavailable> {
        if let Some(guard) = enter(&self.by_tenant.lock(), tenant) {
            return Ok(Placement::Here(guard));
        }
        let _deciding = self.deciding.lock().await;
        if let Some(guard) = enter(&self.by_tenant.lock(), tenant) {
            return Ok(Placement::Here(guard));
        }
        let earlier = self.by_tenant.lock().remove(tenant);
        let end_is_known = earlier.is_some_and(|isolated| isolated.end_is_known());
        let placement = match self.bus.claim(&self.home_key(tenant), &self.bus.id(), HOME_LIFE).await? {
            Some(home) if home != self.bus.id() => Placement::At(home),
            Some(_) if !end_is_known => Placement::Refused(state_lost()),
            _ => self.enter_or_start(Some(tenant.clone()), caller),
        };
        if matches!(placement, Placement::Refused(_)) {
            self.forget_home(tenant).await;
        }
        Ok(placement)
    }

    fn enter_or_start(self: &Arc<Self>, tenant: Option<Tenant>, caller: &Caller) -> Placement {
        let mut by_tenant = self.by_tenant.lock();
        if let Some(guard) = tenant.as_ref().and_then(|tenant| enter(&by_tenant, tenant)) {
            return Placement::Here(guard);
        }
        if self.count.get() >= self.server().max_instances as i64 {
            let message = "the server has as many isolated callers as it may";
            return Placement::Refused(Failure::not_run(Reason::Overloaded, message));
        }
        self.count.inc();
        let exclusive = tenant.as_ref().is_none_or(Tenant::has_home);
        // All anonymous callers count as one principal, but they are not one client.
        let is_everyones = tenant.as_ref().is_some_and(|tenant| tenant.owner == Some(Owner::Principal(None)));
        let context = InstanceContext {
            owner: tenant.as_ref().and_then(|tenant| tenant.owner.clone()),
            exclusive,
            abilities: (exclusive && !is_everyones).then_some(caller.abilities),
            notices: tenant.as_ref().map(|_| self.notices.clone()),
            forwarded: caller.forwarded.clone(),
            credential: caller.credential(),
            ..InstanceContext::default()
        };
        let era = context.exclusive.then(|| caller.revision.era());
        let isolated = IsolatedInstance::new(tenant.clone(), self.closing.child_token());
        if let Some(tenant) = tenant {
            by_tenant.insert(tenant, isolated.clone());
        }
        let guard = isolated.enter();
        let instances = self.clone();
        self.tasks.spawn(async move {
            instances.run(&isolated, context, era).await;
            instances.remove(&isolated).await;
        });
        Placement::Here(guard)
    }

    /// Starts an instance, and stops it once it has ended or gone idle.
    async fn run(&self, isolated: &IsolatedInstance, context: InstanceContext, era: Option<Era>) {
        let started = isolated.ended.run_until_cancelled(self.launcher.start(Arc::new(context), era)).await;
        let instance = match started.unwrap_or_else(|| Err(instance_ended())) {
            Ok(instance) => instance,
            Err(error) => {
                // It never had any state to lose.
                isolated.mark_end_as_known();
                isolated.ended.cancel();
                let kind =
                    if error.kind == ErrorKind::Unauthorized { error.kind } else { ErrorKind::Refused };
                isolated.state.send_replace(Some(Err(SourceError { kind, ..error })));
                return;
            }
        };
        isolated.state.send_replace(Some(Ok(instance.clone())));
        let server = &self.server().name;
        tokio::select! {
            () = isolated.ended.cancelled() => {}
            () = self.until_idle(isolated) => {}
            cause = instance.ended() => {
                tracing::warn!(%server, cause = cause.as_str(), "an isolated instance has ended");
            }
        }
        isolated.ended.cancel();
        isolated.state.send_replace(Some(Err(instance_ended())));
        instance.stop().await;
    }

    async fn remove(&self, isolated: &Arc<IsolatedInstance>) {
        self.count.dec();
        // Calls that were on the instance get to learn of its end first.
        while isolated.is_in_use() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let Some(tenant) = &isolated.tenant else { return };
        let _deciding = self.deciding.lock().await;
        {
            let mut by_tenant = self.by_tenant.lock();
            if !by_tenant.get(tenant).is_some_and(|current| Arc::ptr_eq(current, isolated)) {
                return;
            }
            by_tenant.remove(tenant);
        }
        if isolated.end_is_known() {
            self.forget_home(tenant).await;
        }
    }

    /// Resolves when the instance has gone unused for `idle_timeout`. Meanwhile it keeps the record of its
    /// home.
    async fn until_idle(&self, isolated: &IsolatedInstance) {
        let idle_timeout = self.server().idle_timeout;
        loop {
            tokio::time::sleep((idle_timeout / 4).min(Duration::from_secs(30))).await;
            if isolated.has_been_idle_for(idle_timeout) {
                return;
            }
            if let Some(tenant) = &isolated.tenant
                && tenant.has_home()
            {
                let _ = self.bus.put(&self.home_key(tenant), &self.bus.id(), HOME_LIFE).await;
            }
        }
    }
}

/// Enters the tenant's instance, if there is one that has not ended.
fn enter(by_tenant: &HashMap<Tenant, Arc<IsolatedInstance>>, tenant: &Tenant) -> Option<InstanceGuard> {
    by_tenant.get(tenant).filter(|isolated| !isolated.ended.is_cancelled()).map(IsolatedInstance::enter)
}

fn refuse(delivery: Delivery, failure: Failure) {
    let may_have_run = delivery.handle().attempt() > 1;
    delivery.finish(Failure { may_have_run, ..failure }.into());
}
