//! Keeps a shared instance running, its lists fresh and its subscriptions in step.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::FutureExt;
use mcpq_bus::{Bus, CacheTerms, Definition, ServerState, Terms};
use mcpq_config::{Isolation, Patterns, Server};
use mcpq_protocol::{Era, Listing, Object};
use tokio::sync::watch;
use tokio::time::Instant;

use super::Service;
use crate::instance::{Broken, Instance, SignInFirst, Signals, Stage};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
/// Calls wait out a restart that is this near, and are refused if it is further off.
const WORTH_WAITING: Duration = Duration::from_secs(2);
/// An instance that lived this long was not in a crash loop.
const STABLE: Duration = Duration::from_secs(10);
/// Lists are read again this often, for servers that do not announce changes.
const REFRESH: Duration = Duration::from_secs(60);

/// The place of one shared instance.
#[derive(Default)]
pub(super) struct Seat(watch::Sender<Occupant>);

#[derive(Clone, Default)]
enum Occupant {
    #[default]
    Starting,
    Ready(Arc<dyn Instance>),
    Failed,
}

impl Seat {
    pub(super) fn state(&self) -> ServerState {
        match *self.0.borrow() {
            Occupant::Starting => ServerState::Starting,
            Occupant::Ready(_) => ServerState::Ready,
            Occupant::Failed => ServerState::Failing,
        }
    }

    fn instance(&self) -> Option<Arc<dyn Instance>> {
        match &*self.0.borrow() {
            Occupant::Ready(instance) => Some(instance.clone()),
            Occupant::Starting | Occupant::Failed => None,
        }
    }

    pub(super) fn vacate(&self) -> Option<Arc<dyn Instance>> {
        self.instance().inspect(|_| drop(self.0.send_replace(Occupant::Failed)))
    }
}

impl Service {
    /// A shared instance, in turn. Waits for one that is starting.
    pub(super) async fn shared_instance(&self) -> Result<Arc<dyn Instance>, Broken> {
        let turn = self.next_seat.fetch_add(1, Ordering::Relaxed);
        let seats =
            || (0..self.seats.len()).map(|offset| &self.seats[turn.wrapping_add(offset) % self.seats.len()]);
        loop {
            if let Some(instance) = seats().find_map(Seat::instance) {
                return Ok(instance);
            }
            let starting = seats().find(|seat| seat.state() != ServerState::Failing);
            let seat = starting.ok_or_else(|| Broken::new(Stage::Refused, "the server is down"))?;
            let _ = seat.0.subscribe().wait_for(|occupant| !matches!(occupant, Occupant::Starting)).await;
        }
    }

    pub(super) async fn supervise(self: Arc<Self>, index: usize) {
        let (seat, mut pause) = (&self.seats[index], FIRST_PAUSE);
        // Nobody may hear from the instance that only supplies an isolated server's lists.
        let updates = (self.server().isolation == Isolation::Shared).then(|| self.updates.0.clone());
        let signals = Arc::new(Signals { updates, ..Signals::default() });
        loop {
            let (cause, lived) = match self.bring_up(index, &signals).await {
                Ok(instance) => {
                    let since = Instant::now();
                    tracing::info!(server = %self.name(), "the server is ready");
                    self.occupy(seat, Occupant::Ready(instance.clone()));
                    let cause = self.attend(index, &*instance, &signals).await;
                    self.retire(instance);
                    (cause, Some(since.elapsed()))
                }
                Err(broken) => (broken.to_string(), None),
            };
            if lived.is_some_and(|lived| lived > STABLE) {
                pause = FIRST_PAUSE;
            }
            tracing::warn!(server = %self.name(), cause = cause.as_str(), retry_in = ?pause, "the server is down");
            *self.last_error.lock() = Some(cause);
            self.occupy(
                seat,
                if lived.is_some() && pause < WORTH_WAITING { Occupant::Starting } else { Occupant::Failed },
            );
            tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.)).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
            self.metrics.restarts.inc();
        }
    }

    fn occupy(&self, seat: &Seat, occupant: Occupant) {
        seat.0.send_replace(occupant);
        self.metrics.up.set(self.seats.iter().any(|seat| seat.state() == ServerState::Ready).into());
        self.state_changed();
    }

    async fn bring_up(&self, index: usize, signals: &Arc<Signals>) -> Result<Arc<dyn Instance>, Broken> {
        let listed = async |instance: Arc<dyn Instance>| {
            if index == 0 {
                // Whatever it announced while starting is in the lists that are read now.
                signals.lists_changed.notified().now_or_never();
                self.refresh(&*instance).await.inspect_err(|_| self.retire(instance.clone()))?;
            }
            Ok(instance)
        };
        let started = match self.recipe.start(signals.clone(), None).await {
            Ok(instance) => listed(instance).await,
            failed => failed,
        };
        match started {
            Err(Broken { stage: Stage::Unauthorized, .. }) if self.recipe.forwards_headers() => {
                listed(Arc::new(SignInFirst)).await
            }
            started => started,
        }
    }

    /// Looks after a running instance, and gives the cause of its end.
    async fn attend(&self, index: usize, instance: &dyn Instance, signals: &Signals) -> String {
        let lists = async {
            loop {
                let _ = tokio::time::timeout(REFRESH, signals.lists_changed.notified()).await;
                match self.refresh(instance).await {
                    // A busy server may be slow to list, and is still serving calls.
                    Err(broken) if broken.stage == Stage::Sent => {
                        *self.last_error.lock() = Some(broken.to_string())
                    }
                    Err(broken) => return broken.to_string(),
                    // A server that announces in a loop must not keep the worker listing.
                    Ok(()) => tokio::time::sleep(FIRST_PAUSE).await,
                }
            }
        };
        let watches = async {
            let mut changed = self.watches.subscribe();
            loop {
                if let Ok(uris) = self.bus.watches(self.name()).await {
                    instance.watch(uris).await;
                }
                let _ = tokio::time::timeout(Bus::WATCH_LIFE / 2, changed.changed()).await;
            }
        };
        tokio::select! {
            cause = instance.ended() => cause,
            cause = lists, if index == 0 => cause,
            cause = watches, if signals.updates.is_some() => cause,
        }
    }

    async fn refresh(&self, instance: &dyn Instance) -> Result<(), Broken> {
        let definition = define(self.server(), self.recipe.listings(instance).await?);
        if self.definition().is_none_or(|(_, current)| *current != definition) {
            *self.definition.lock() = Some((definition.version(), Arc::new(definition)));
            self.state_changed();
        }
        Ok(())
    }

    /// Stops an instance once the calls that are still on it have ended.
    pub(super) fn retire(&self, instance: Arc<dyn Instance>) {
        // Rust tools are shared with their recipe, and have nothing to stop.
        if self.recipe.toolbox.is_none() {
            self.stopping.spawn(async move {
                while Arc::strong_count(&instance) > 1 {
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
                instance.stop().await;
            });
        }
    }
}

pub(super) fn define(server: &Server, mut listings: Vec<(Era, Listing)>) -> Definition {
    for (_, listing) in &mut listings {
        listing.tools.retain(|tool| {
            Object::or_empty(Some(tool)).string("name").is_some_and(|name| server.serves(&name))
        });
    }
    let terms = Terms {
        prefix: server.prefix.clone(),
        timeout_ms: server.timeout.as_millis() as u64,
        max_queue: server.max_queue,
        partitions: server.partitions,
        retry_safe: server.retry_safe.as_ref().map(Patterns::texts),
        include: server.include.as_ref().map(Patterns::texts),
        exclude: server.exclude.texts(),
        forward_headers: server.source.credentials().map(|it| it.forward_headers.clone()).unwrap_or_default(),
        per_session: server.isolation == Isolation::Session,
        approval: server.approval.texts(),
        hold_for_approval: server.hold_for_approval,
        pin: server.pin,
        cache: server.cache.as_ref().map(|it| CacheTerms {
            tools: it.tools.texts(),
            shared: it.shared,
            max_entries: it.max_entries,
        }),
        tasks: server.tasks.texts(),
        task_after_ms: server.task_after.map(|it| it.as_millis() as u64),
        task_timeout_ms: server.task_timeout.as_millis() as u64,
        notifications: server.notifications.clone(),
    };
    Definition { terms, listings }
}
