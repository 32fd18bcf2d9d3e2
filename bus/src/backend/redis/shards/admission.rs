//! Session checks and rate limits, as the scripts take them.
//!
//! A session lives on a shard of its own, and buckets on the home shard. What lives on a queue's shard
//! rides with the enqueue, which with one shard is everything.

use std::fmt::Write;
use std::time::Duration;

use mcpq_protocol::Failure;

use super::Shards;
use super::shard::Shard;
use crate::admission::{Admission, Refusal};
use crate::backend::redis::connection::script::{self, Command, KeyList};

/// The part of an admission that lives on one shard, as the two arguments that `admission.lua` reads.
pub(crate) struct Checks {
    /// The position of the session's key, or 0.
    session: usize,
    buckets: String,
}

impl Checks {
    pub(crate) fn of(admission: &Admission, shards: &Shards, shard: &Shard, keys: &mut KeyList) -> Self {
        let mut buckets = String::new();
        if shard.index == 0 {
            for bucket in &admission.buckets {
                let position = keys.position(shard.keys.bucket(&bucket.key));
                let nanos = bucket.interval.as_nanos();
                let _ = write!(buckets, "{position}:{}.{:03}:{} ", nanos / 1000, nanos % 1000, bucket.burst);
            }
        }
        let session = admission.session.filter(|&session| shards.of_session(session).index == shard.index);
        Self { session: session.map_or(0, |session| keys.position(shard.keys.session(session))), buckets }
    }

    fn is_empty(&self) -> bool {
        self.session == 0 && self.buckets.is_empty()
    }

    pub(crate) fn push_to(&self, command: &mut Command) {
        command.push((self.session, &self.buckets));
    }
}

/// Checks the parts of each admission that do not live on the shard `except`.
pub(crate) async fn admit(
    shards: &Shards,
    admissions: &[&Admission],
    except: Option<u16>,
) -> Vec<Result<(), Refusal>> {
    let mut verdicts = vec![Ok(()); admissions.len()];
    // The home shard comes last, so that a call without a session is not charged.
    for shard in shards.iter().rev().filter(|shard| Some(shard.index) != except) {
        let mut keys = KeyList::starting_with(&[&shard.keys.sessions()]);
        let mut undecided = Vec::new();
        for (admission, verdict) in
            admissions.iter().zip(&mut verdicts).filter(|(_, verdict)| verdict.is_ok())
        {
            let checks = Checks::of(admission, shards, shard, &mut keys);
            if !checks.is_empty() {
                undecided.push((checks, verdict));
            }
        }
        if undecided.is_empty() {
            continue;
        }
        let mut command = script::ADMIT.on(keys.keys()).arg(shards.session_idle_ms);
        for (checks, _) in &undecided {
            checks.push_to(&mut command);
        }
        let reply = shard.query::<String>(&command).await;
        let mut words = reply.as_deref().unwrap_or_default().split(' ');
        for (_, verdict) in undecided {
            *verdict = match (&reply, words.next()) {
                (Err(cause), _) => Err(cause.clone().into()),
                (Ok(_), Some("ok")) => Ok(()),
                (Ok(_), word) => Err(refusal(word.unwrap_or_default())),
            };
        }
    }
    verdicts
}

/// The meaning of a script's verdict on a call that it did not admit.
pub(crate) fn refusal(word: &str) -> Refusal {
    match word.strip_prefix("wait:").and_then(|micros| micros.parse().ok()) {
        Some(micros) => Failure::rate_limited(Duration::from_micros(micros)).into(),
        None if word == "session" => Refusal::NoSession,
        None if word == "late" => Refusal::too_late(),
        None => Refusal::queue_full(),
    }
}
