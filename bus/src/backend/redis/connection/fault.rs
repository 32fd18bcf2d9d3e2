//! A failed exchange with Redis, and whether the command may have taken effect.

use std::time::Duration;

use mcpq_protocol::Reason;
use redis::{RedisError, RedisResult};

use crate::error::Unavailable;

/// How long a healthy Redis may take to answer. Silence beyond it counts as a dead connection.
pub(crate) const REPLY_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub(crate) struct Fault {
    cause: String,
    pub(crate) kind: Kind,
    /// The server does not have the command, or does not let this user have it.
    pub(crate) is_unsupported: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// It did not take effect, and the connection is of no more use.
    Unreachable,
    /// It did not take effect, and the connection is fine.
    Refused,
    /// The connection broke while the command was out.
    Broken,
    /// No answer came in time.
    Silent,
    /// It was not sent, since it is larger than a request may be.
    TooLarge,
}

impl Fault {
    pub(crate) fn unreachable(cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), kind: Kind::Unreachable, is_unsupported: false }
    }

    pub(crate) fn refused(cause: &str) -> Self {
        Self { cause: cause.into(), kind: Kind::Refused, is_unsupported: false }
    }

    pub(crate) fn too_large(size: usize, limit: usize) -> Self {
        let cause = format!("{size} bytes are more than Redis takes at once; `redis.max_request` is {limit}");
        Self { cause, kind: Kind::TooLarge, is_unsupported: false }
    }

    pub(crate) fn may_have_taken_effect(&self) -> bool {
        matches!(self.kind, Kind::Broken | Kind::Silent)
    }
}

impl From<RedisError> for Fault {
    fn from(error: RedisError) -> Self {
        // A pipeline has the errors of all of its commands. The first stands for them.
        let error = match error.clone().into_server_errors().as_deref() {
            Some([(_, first), ..]) => first.clone().into(),
            _ => error,
        };
        let kind = match error.code() {
            Some("OOM" | "NOGROUP" | "TRYAGAIN" | "ASK" | "BUSY" | "MISCONF" | "NOREPLICAS") => Kind::Refused,
            Some("MOVED" | "READONLY" | "CLUSTERDOWN" | "MASTERDOWN" | "LOADING" | "NOAUTH" | "NOPERM") => {
                Kind::Unreachable
            }
            _ => Kind::Broken,
        };
        // A reply of the wrong type is quoted in the message, and replies hold callers' data.
        let quotes_reply =
            matches!(error.kind(), redis::ErrorKind::Parse | redis::ErrorKind::UnexpectedReturnType);
        Self {
            cause: if quotes_reply { "an unexpected reply".into() } else { error.to_string() },
            kind,
            is_unsupported: matches!(error.code(), Some("ERR" | "NOPERM")),
        }
    }
}

impl From<Fault> for Unavailable {
    fn from(fault: Fault) -> Self {
        match fault.kind {
            Kind::TooLarge => Self::refusing(Reason::TooLarge, fault.cause),
            _ => Self::new(format!("Redis: {fault}")),
        }
    }
}

pub(crate) async fn with_timeout<T>(
    timeout: Duration,
    exchange: impl Future<Output = RedisResult<T>>,
) -> Result<T, Fault> {
    match tokio::time::timeout(timeout, exchange).await {
        Ok(reply) => Ok(reply?),
        Err(_) => Err(Fault {
            cause: format!("no answer within {timeout:.0?}"),
            kind: Kind::Silent,
            is_unsupported: false,
        }),
    }
}

/// The timeout for a command that carries `bytes`, at a pace of 1 MB/s.
pub(crate) fn timeout_for(bytes: usize) -> Duration {
    REPLY_TIMEOUT + Duration::from_micros(bytes as u64)
}

/// The pauses between tries: none before the first repeat, then growing, with jitter.
#[derive(Default)]
pub(crate) struct Backoff {
    failures: u32,
    silences: u32,
}

impl Backoff {
    pub(crate) async fn pause(&mut self, fault: &Fault) {
        let millis = ((1_u64 << self.failures.min(5)) - 1) * 8;
        self.failures += 1;
        self.silences += u32::from(fault.kind == Kind::Silent);
        tokio::time::sleep(Duration::from_millis(fastrand::u64(millis / 2..=millis))).await;
    }

    /// The timeout for a reply of unknown size. It grows after silences, in case the reply is merely huge.
    pub(crate) fn timeout(&self) -> Duration {
        REPLY_TIMEOUT * (1 << self.silences.saturating_sub(1).min(4))
    }
}
