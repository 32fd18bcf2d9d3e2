//! Moves records from the bus to the sinks, away from any call's path.
//!
//! One gateway at a time writes to each sink. A record leaves the bus only once its sink has it.

use std::time::Duration;

use mcpq_bus::audit::{Record, Sink};
use mcpq_bus::{Bus, ProcessId};
use mcpq_config::Audit;
use mcpq_telemetry::Metrics;
use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec};
use sqlx::PgConnection;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::redact::redact;
use crate::{Error, file, postgres};

const BATCH: usize = 500;
const IDLE: Duration = Duration::from_millis(200);
const AFTER_FAILURE: Duration = Duration::from_secs(1);
/// How long another gateway waits for a writer that has gone quiet.
const TURN: Duration = Duration::from_secs(5);

pub struct Writers {
    settings: watch::Sender<Audit>,
    finishing: CancellationToken,
    tasks: tokio::sync::Mutex<JoinSet<()>>,
}

struct Writer {
    bus: Bus,
    sink: Sink,
    /// With the URL that it was made for.
    connection: Option<(String, PgConnection)>,
    backlog: IntGauge,
    lost: IntCounter,
    lost_on_bus: u64,
}

impl Writers {
    pub fn start(bus: &Bus, metrics: &Metrics, settings: &Audit) -> Self {
        let backlog: IntGaugeVec = metrics.gauges(
            "audit_backlog",
            "Audit records that wait for a sink, in the whole cluster.",
            &["sink"],
        );
        let lost: IntCounterVec = metrics.counters(
            "audit_lost_total",
            "Audit records dropped from a full backlog, in the whole cluster.",
            &["sink"],
        );
        let (settings, finishing, mut tasks) =
            (watch::Sender::new(settings.clone()), CancellationToken::new(), JoinSet::new());
        for sink in [Sink::File, Sink::Postgres] {
            let label = &[sink.as_str()];
            let writer = Writer {
                bus: bus.clone(),
                sink,
                connection: None,
                backlog: backlog.with_label_values(label),
                lost_on_bus: 0,
                lost: lost.with_label_values(label),
            };
            tasks.spawn(writer.run(settings.subscribe(), finishing.clone()));
        }
        Self { settings, finishing, tasks: tasks.into() }
    }

    pub fn reconfigure(&self, settings: &Audit) {
        self.settings.send_replace(settings.clone());
    }

    /// Writes what is waiting, for at most `patience`, and leaves the rest to other gateways.
    pub async fn finish(&self, patience: Duration) {
        self.finishing.cancel();
        let _ =
            tokio::time::timeout(patience, std::mem::take(&mut *self.tasks.lock().await).join_all()).await;
    }
}

impl Writer {
    async fn run(mut self, mut settings: watch::Receiver<Audit>, finishing: CancellationToken) {
        let mut last_failure = None;
        loop {
            let (current, is_last) = (settings.borrow_and_update().clone(), finishing.is_cancelled());
            let is_configured =
                if self.sink == Sink::File { current.file.is_some() } else { current.postgres.is_some() };
            let round = if is_configured { self.round(&current).await } else { Ok(0) };
            let failure = round.as_ref().err().map(Error::to_string);
            if failure.is_some() && failure != last_failure {
                tracing::warn!(
                    sink = self.sink.as_str(),
                    cause = failure.as_deref(),
                    "audit records cannot be written, and wait on the bus"
                );
            }
            last_failure = failure;
            let pause = match round {
                Ok(BATCH..) => continue,
                _ if is_last => break,
                Ok(_) if is_configured => IDLE,
                Ok(_) => Duration::MAX,
                Err(_) => AFTER_FAILURE,
            };
            finishing.run_until_cancelled(tokio::time::timeout(pause, settings.changed())).await;
        }
        if self.bus.get(&self.turn_key()).await == Ok(Some(self.bus.id())) {
            let _ = self.bus.take::<ProcessId>(&self.turn_key()).await;
        }
    }

    fn turn_key(&self) -> String {
        format!("audit-writer:{}", self.sink.as_str())
    }

    /// Writes one batch if it is this gateway's turn, and says how many records that was.
    async fn round(&mut self, settings: &Audit) -> Result<usize, Error> {
        // The bus reports its own outage.
        if self.bus.health().is_err() {
            return Ok(0);
        }
        let is_turn = self
            .bus
            .claim(&self.turn_key(), &self.bus.id(), TURN)
            .await?
            .is_none_or(|writer| writer == self.bus.id());
        let mut backlog = self.bus.audit_backlog(self.sink, if is_turn { BATCH } else { 0 }).await?;
        self.backlog.set(backlog.waiting as i64);
        // The bus's count starts again when it is emptied.
        let earlier = std::mem::replace(&mut self.lost_on_bus, backlog.lost);
        self.lost.inc_by(backlog.lost.checked_sub(earlier).unwrap_or(backlog.lost));
        if !is_turn {
            return Ok(0);
        }
        let mut records = std::mem::take(&mut backlog.records);
        for payload in
            records.iter_mut().flat_map(|record| [&mut record.arguments, &mut record.result]).flatten()
        {
            *payload = redact(payload, &settings.redact);
        }
        let count = records.len();
        self.write(settings, records).await?;
        self.bus.confirm_audit(self.sink, &backlog).await?;
        // Only after a success, so that a gateway that cannot reach the sink gives way to one that can.
        self.bus.put(&self.turn_key(), &self.bus.id(), TURN).await?;
        Ok(count)
    }

    async fn write(&mut self, settings: &Audit, records: Vec<Record>) -> Result<(), Error> {
        match (self.sink, settings.file.clone(), &settings.postgres) {
            (Sink::File, Some(path), _) if !records.is_empty() => {
                Ok(tokio::task::spawn_blocking(move || file::append(&path, &records))
                    .await
                    .map_err(std::io::Error::other)??)
            }
            (Sink::Postgres, _, Some(url)) => {
                let mut connection = match self.connection.take().filter(|(known, _)| known == url.expose()) {
                    Some((_, connection)) => connection,
                    None => postgres::connect(url.expose()).await?,
                };
                if !records.is_empty() {
                    postgres::append(&mut connection, &records).await?;
                }
                self.connection = Some((url.expose().clone(), connection));
                Ok(())
            }
            _ => Ok(()),
        }
    }
}
