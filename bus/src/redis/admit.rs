//! Session checks and rate limits, as the scripts take them.
//!
//! A session lives on a shard of its own, and buckets on the home shard. What lives on a queue's shard
//! rides with the enqueue, which with one shard is everything.

use std::fmt::Write;
use std::time::Duration;

use mcpq_protocol::Failure;

use super::Cluster;
use super::script::{self, KeyList};
use super::shard::Shard;
use crate::{Admission, Refusal};

impl Cluster {
    /// The part of `admission` that lives on `shard`, as the two arguments that `gate.lua` reads.
    pub(super) fn gate_arguments(
        &self,
        admission: &Admission,
        shard: &Shard,
        keys: &mut KeyList,
    ) -> (usize, String) {
        let session =
            admission.session.filter(|&session| self.shard_of_session(session).index == shard.index);
        let mut buckets = String::new();
        for bucket in admission.buckets.iter().filter(|_| shard.index == 0) {
            let (position, nanos) =
                (keys.position(shard.keys.bucket(&bucket.key)), bucket.interval.as_nanos());
            let _ = write!(buckets, "{position}:{}.{:03}:{} ", nanos / 1000, nanos % 1000, bucket.burst);
        }
        (session.map_or(0, |session| keys.position(shard.keys.session(session))), buckets)
    }

    /// Checks the parts of each admission that do not live on the shard `except`.
    pub(super) async fn admit_elsewhere(
        &self,
        admissions: &[&Admission],
        except: Option<u16>,
    ) -> Vec<Result<(), Refusal>> {
        let mut verdicts = vec![Ok(()); admissions.len()];
        // The home shard comes last, so that a call without a session is not charged.
        for shard in
            self.inboxes.iter().rev().map(|inbox| &inbox.shard).filter(|shard| Some(shard.index) != except)
        {
            let mut keys = KeyList::starting_with(&[&shard.keys.sessions()]);
            let open = admissions.iter().zip(&mut verdicts).filter(|(_, verdict)| verdict.is_ok());
            let checks =
                open.map(|(admission, verdict)| (self.gate_arguments(admission, shard, &mut keys), verdict));
            let checks: Vec<_> =
                checks.filter(|((session, buckets), _)| *session != 0 || !buckets.is_empty()).collect();
            if checks.is_empty() {
                continue;
            }
            let mut command = script::ADMIT.on(keys.keys()).arg(self.session_idle_ms);
            checks.iter().for_each(|(arguments, _)| command.push(arguments));
            let reply = shard.query::<String>(&command).await;
            let mut words = reply.as_deref().unwrap_or_default().split(' ');
            for (_, verdict) in checks {
                *verdict = match (&reply, words.next()) {
                    (Err(cause), _) => Err(cause.clone().into()),
                    (Ok(_), Some("ok")) => Ok(()),
                    (Ok(_), word) => Err(refusal(word.unwrap_or_default())),
                };
            }
        }
        verdicts
    }
}

/// The meaning of a script's verdict on a call that it did not admit.
pub(super) fn refusal(word: &str) -> Refusal {
    match word.strip_prefix("wait:").and_then(|micros| micros.parse().ok()) {
        Some(micros) => Failure::rate_limited(Duration::from_micros(micros)).into(),
        None if word == "session" => Refusal::NoSession,
        None => Refusal::queue_full(),
    }
}
