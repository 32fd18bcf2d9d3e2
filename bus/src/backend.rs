//! The primitives that a back end provides. Everything else in this crate is written once, on these.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use crate::audit::{self, Backlog, Sink};
use crate::consumer::Intake;
use crate::letter::Letter;
use crate::mailbox::Mailbox;
use crate::queue::{EntryId, QueueId};
use crate::{
    Admission, Call, CallId, Depth, Event, Notice, Position, ProcessId, Refusal, SessionId, Ticket,
    Unavailable,
};

pub(crate) type Fallible<T> = Result<T, Unavailable>;

/// How long a call's log outlives the call's last event, or its deadline if it is still running.
pub(crate) const LOG_LIFE: Duration = Duration::from_secs(2 * 60);

pub(crate) trait Backend: Queues + Store + Trail {
    /// Why calls cannot be taken just now, if they cannot.
    fn health(&self) -> Fallible<()>;

    /// Changes whenever the store may have forgotten something, such as that a call was started.
    fn lineage(&self) -> u64 {
        0
    }

    /// Whether it ends with this process.
    fn is_private(&self) -> bool {
        false
    }
}

#[async_trait]
pub(crate) trait Queues: Send + Sync {
    /// Queues a call exactly once, or not at all, and tells its mailbox which.
    fn submit(&self, submission: Submission);

    /// The partition on which a session's calls can be admitted without a second round trip.
    fn partition_near(&self, queue: &QueueId, partitions: u16, session: SessionId) -> Option<u16>;

    /// The checks of `submit`, for a request that is not queued.
    async fn admit(&self, admission: &Admission) -> Result<(), Refusal>;

    /// Hands calls to `intake` while it has room, until it is closed and all of them have ended.
    async fn consume(&self, queue: QueueId, intake: Arc<Intake>);

    /// Takes a call out of its queue, so that it is never started again.
    async fn withdraw(&self, ticket: &Ticket) -> Fallible<Withdrawn>;

    async fn read_log(&self, ticket: &Ticket, after: Position) -> Fallible<LogPage>;

    async fn depth(&self, queue: &QueueId) -> Fallible<Depth>;

    /// Says whether the process is there.
    async fn post(&self, to: ProcessId, letter: Letter) -> Fallible<bool>;

    async fn announce(&self, notice: Notice) -> Fallible<()>;
}

pub(crate) struct Submission {
    pub(crate) id: CallId,
    pub(crate) call: Call,
    pub(crate) admission: Admission,
    /// How many calls may wait in this partition.
    pub(crate) max_waiting: usize,
    pub(crate) mailbox: Arc<Mailbox>,
}

pub(crate) struct Withdrawn {
    pub(crate) may_have_run: bool,
    pub(crate) holder: Option<ProcessId>,
    /// The call, if it was still there.
    pub(crate) call: Option<Arc<Call>>,
}

pub(crate) struct LogPage {
    pub(crate) events: Vec<(Position, Event)>,
    /// Whether the call was still queued or running when the page was read.
    pub(crate) live: bool,
}

/// The way back from a worker, for the calls of one queue. Reports keep their order.
#[async_trait]
pub(crate) trait Outbox: Send + Sync {
    fn report(&self, receipt: &Receipt, report: Report);

    /// Moves a call that has not started to another worker. Says whether that worker is alive.
    async fn hand_over(&self, receipt: &Receipt, to: ProcessId) -> Fallible<bool>;
}

/// A worker's hold on one call.
#[derive(Clone, Debug)]
pub(crate) struct Receipt {
    pub(crate) call: CallId,
    pub(crate) entry: EntryId,
    /// The name under which the back end lent it.
    pub(crate) holder: Arc<str>,
    /// From 1.
    pub(crate) attempt: u32,
}

pub(crate) enum Report {
    /// An outcome also takes the call out of its queue. With `keep`, the event is logged for that long.
    Event { position: Position, event: Event, keep: Option<Duration>, audit: Option<Box<audit::Entry>> },
    /// Gives the call back for any worker to take, as this attempt.
    Release { attempt: u32 },
}

#[async_trait]
pub(crate) trait Store: Send + Sync {
    /// Says whether there was room for it.
    async fn open_session(&self, id: SessionId, max_sessions: usize) -> Fallible<bool>;

    /// A session's fields, after applying `edit`, which sets one or removes it. Its idle time starts again.
    async fn session(
        &self,
        id: SessionId,
        edit: Option<(&str, Option<&str>)>,
    ) -> Fallible<Option<Vec<(String, String)>>>;

    /// Says whether it existed.
    async fn close_session(&self, id: SessionId) -> Fallible<bool>;

    async fn count_sessions(&self) -> Fallible<u64>;

    /// Gives the value that the record had before.
    async fn record(&self, key: &str, action: RecordAction) -> Fallible<Option<Vec<u8>>>;

    /// Applies all of the edits or none.
    async fn edit_tables(&self, edits: &[Edit]) -> Fallible<()>;

    /// One row, or all of them.
    async fn read_table(&self, table: &str, row: Option<&str>) -> Fallible<Vec<(String, Vec<u8>)>>;
}

#[async_trait]
pub(crate) trait Trail: Send + Sync {
    async fn append_audit(&self, entries: &[audit::Entry]) -> Fallible<()>;

    async fn read_audit(&self, sink: Sink, count: usize) -> Fallible<Backlog>;

    async fn confirm_audit(&self, sink: Sink, places: &[(u16, String)]) -> Fallible<()>;
}

/// What to do with a record: a value under a key of its own, which expires.
pub(crate) enum RecordAction {
    Get,
    Take,
    Put(Vec<u8>, Duration),
    PutIfAbsent(Vec<u8>, Duration),
}

/// A change to one row of a table: a small map that is read whole.
pub(crate) struct Edit {
    pub(crate) table: String,
    pub(crate) row: String,
    /// `None` removes the row.
    pub(crate) value: Option<Vec<u8>>,
    pub(crate) life: Option<Duration>,
    pub(crate) only_if_absent: bool,
}
