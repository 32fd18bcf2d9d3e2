//! Fills the result cache, and has identical calls wait for the one that runs, on any worker.

use std::time::Duration;

use mcpq_bus::{Bus, CacheKey, CallId, Handle};
use mcpq_config::Cache;
use mcpq_protocol::{Json, Outcome};

/// How long the others wait for a leader that has gone quiet.
const LEAD: Duration = Duration::from_secs(3);
const POLL: std::ops::Range<Duration> = Duration::from_millis(5)..Duration::from_millis(100);

/// The cached result, or else that of `run`. With the bus away, the call simply runs.
pub(super) async fn get_or_run(
    bus: &Bus,
    settings: &Cache,
    key: &CacheKey,
    handle: &Handle,
    run: impl Future<Output = Outcome>,
) -> Outcome {
    let (lead, mut pause) = (format!("cache-lead:{}", key.digest), POLL.start);
    loop {
        let leads =
            !matches!(bus.claim(&lead, &handle.id(), LEAD).await, Ok(Some(leader)) if leader != handle.id());
        // After the claim, because a leader stores its result before it steps down.
        if let Ok(Some(result)) = bus.cached(key).await {
            if leads {
                let _ = bus.take::<CallId>(&lead).await;
            }
            return Outcome::Result(result);
        }
        if leads {
            break;
        }
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(POLL.end);
    }
    let (_lead, asked_before) = (Lead(bus, &lead), handle.questions());
    let keep_leading = async {
        loop {
            tokio::time::sleep(LEAD / 3).await;
            let _ = bus.put(&lead, &handle.id(), LEAD).await;
        }
    };
    let outcome = tokio::select! {
        outcome = run => outcome,
        outcome = keep_leading => outcome,
    };
    // A result that depends on the caller's answers is not a function of the arguments.
    if let Outcome::Result(result) = &outcome
        && let Some(life) = life_of(result, settings)
            .filter(|_| outcome.label() == "ok" && handle.questions() == asked_before)
    {
        let _ = bus.cache(key, result, life).await;
    }
    outcome
}

/// Steps down when dropped, so that the others need not wait out a leader that was cancelled.
struct Lead<'a>(&'a Bus, &'a str);

impl Drop for Lead<'_> {
    fn drop(&mut self) {
        let (bus, key) = (self.0.clone(), self.1.to_owned());
        tokio::spawn(async move { bus.take::<CallId>(&key).await });
    }
}

/// How long a result may be cached, if at all, by the settings and by the server's own hints.
fn life_of(result: &Json, settings: &Cache) -> Option<Duration> {
    let hints = Some(result).filter(|it| it.as_str().len() <= settings.max_size)?.object()?;
    let is_complete = hints.string("resultType").is_none_or(|kind| kind == "complete");
    let may_share = !settings.shared || hints.string("cacheScope").as_deref() != Some("private");
    let life = hints
        .read::<f64>("ttlMs")
        .map_or(settings.ttl, |millis| settings.ttl.min(Duration::from_millis(millis as u64)));
    (is_complete && may_share && !life.is_zero()).then_some(life)
}
