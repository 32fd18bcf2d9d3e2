//! Rate limits, and the bound on one caller's calls in flight.
//!
//! The bus keeps the exact count, for the whole cluster. Before it stands a local limiter at twice the
//! allowance, so that a flood is shed here and costs Redis nothing.

use std::collections::hash_map::Entry;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use governor::clock::Clock;
use governor::{DefaultKeyedRateLimiter, Quota};
use mcpq_bus::Bucket;
use mcpq_config::{Config, Per, RateLimit};
use mcpq_protocol::{Failure, Reason, digest};
use parking_lot::Mutex;

use super::Target;
use crate::client::{Client, Identity};

pub(crate) struct RateLimits {
    rules: Vec<Rule>,
    sessions: Shedder,
}

struct Rule {
    limit: RateLimit,
    /// The same on every gateway that has this rule, wherever it stands in the file.
    name: String,
    shedder: Shedder,
}

struct Shedder(DefaultKeyedRateLimiter<Option<Identity>>);

impl Shedder {
    fn new(interval: Duration, burst: u32) -> Self {
        let quota = Quota::with_period(interval).unwrap_or(Quota::per_second(NonZeroU32::MAX));
        // governor counts a whole burst in 64 bits of nanoseconds.
        let most = u32::try_from((1 << 60) / interval.as_nanos().max(1)).unwrap_or(u32::MAX);
        Self(DefaultKeyedRateLimiter::keyed(
            quota.allow_burst(NonZeroU32::new(burst.min(most)).unwrap_or(NonZeroU32::MIN)),
        ))
    }

    /// Gives how long to wait, if it is too soon.
    fn check(&self, who: &Option<Identity>) -> Result<(), Duration> {
        self.0.check_key(who).map_err(|until| until.wait_time_from(self.0.clock().now()))
    }
}

impl RateLimits {
    pub(crate) fn new(config: &Config) -> Self {
        let mut rules: Vec<Rule> = Vec::new();
        for limit in &config.rate_limits {
            let RateLimit { per, interval, burst, tools } = limit;
            let name = digest(
                format!("{per:?} {} {burst} {:?}", interval.as_nanos(), tools.as_ref().map(|it| it.texts()))
                    .as_bytes(),
            );
            // A rule that is written twice must not charge twice.
            if rules.iter().all(|rule| rule.limit != *limit) {
                let shedder = Shedder::new(*interval / 2, burst.saturating_mul(2).saturating_add(10));
                rules.push(Rule { limit: limit.clone(), name: name[..8].into(), shedder });
            }
        }
        let rate = u32::try_from(config.limits.max_session_rate).unwrap_or(u32::MAX);
        Self { rules, sessions: Shedder::new(Duration::from_secs(1) / rate, rate) }
    }

    /// The allowances that a call is to be charged to, unless it is plainly over one.
    pub(super) fn buckets(&self, client: &Client, target: &Target) -> Result<Vec<Bucket>, Failure> {
        let tool = std::cell::LazyCell::new(|| target.tool_name());
        let applies = |rule: &&Rule| {
            rule.limit
                .tools
                .as_ref()
                .is_none_or(|tools| tool.as_ref().is_some_and(|tool| tools.matches(tool)))
        };
        let bucket = |Rule { limit, name, shedder }: &Rule| {
            let who = match limit.per {
                Per::Global => None,
                Per::Principal => Some(client.by_principal()),
                Per::Session => Some(client.by_session()),
                Per::Ip => Some(client.by_address()),
            };
            // The real allowance comes back at half the pace of the local one.
            shedder.check(&who).map_err(|wait| Failure::rate_limited(wait + limit.interval / 2))?;
            let key = match who {
                None => name.clone(),
                Some(Identity::Principal(principal)) => format!("{name}:{}", digest(principal.as_bytes())),
                Some(Identity::Session(session)) => format!("{name}:{}", session.0),
                Some(Identity::Address(address)) => format!("{name}:{address}"),
            };
            Ok(Bucket { key, interval: limit.interval, burst: limit.burst })
        };
        self.rules.iter().filter(applies).map(bucket).collect()
    }

    pub(crate) fn admit_session(&self, client: &Client) -> Result<(), Failure> {
        self.sessions.check(&Some(client.by_address())).map_err(Failure::rate_limited)
    }

    /// Forgets callers whose allowance is whole again.
    pub(crate) fn sweep(&self) {
        for Shedder(limiter) in self.rules.iter().map(|rule| &rule.shedder).chain([&self.sessions]) {
            limiter.retain_recent();
            limiter.shrink_to_fit();
        }
    }
}

/// How many calls each caller has in flight on this gateway.
#[derive(Default)]
pub(crate) struct Occupancy(Arc<Mutex<HashMap<Identity, usize>>>);

pub(crate) struct Seat(Arc<Mutex<HashMap<Identity, usize>>>, Identity);

impl Occupancy {
    pub(super) fn enter(&self, client: &Client, limit: usize) -> Result<Seat, Failure> {
        let who = if client.caller.principal.is_some() { client.by_principal() } else { client.by_session() };
        let mut counts = self.0.lock();
        let count = counts.entry(who.clone()).or_default();
        if *count >= limit {
            return Err(Failure::not_run(
                Reason::Overloaded,
                format!("a caller may have {limit} calls in flight"),
            ));
        }
        *count += 1;
        Ok(Seat(self.0.clone(), who))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.0.lock().entry(self.1.clone()) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
