//! The queue primitives on Redis.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use redis::Value;

use super::fault::patience_for;
use super::reader::Reader;
use super::script::{self, Command};
use super::{Redis, stream};
use crate::backend::{Fallible, LogPage, Queues, Submission, Withdrawn};
use crate::consumer::Intake;
use crate::letter::Letter;
use crate::queue::QueueId;
use crate::{Admission, Call, CallId, Depth, Notice, Position, ProcessId, Refusal, SessionId, Ticket};

const MAX_NOTICES: usize = 10_000;

#[async_trait]
impl Queues for Redis {
    fn submit(&self, submission: Submission) {
        let lane = self.cluster.lane(&submission.mailbox.queue);
        if let Err(cause) = lane.shard().worth_trying() {
            submission.mailbox.decide(Err(cause.into()));
        } else if let Err(unsent) = lane.submissions.try_send(submission) {
            unsent.into_inner().mailbox.decide(Err(Refusal::queue_full()));
        }
    }

    fn partition_near(&self, queue: &QueueId, partitions: u16, session: SessionId) -> Option<u16> {
        let (first, shards) =
            (self.cluster.inbox_of_name(queue.server.as_str(), 0).shard.index, self.cluster.shards());
        // With any other number of partitions, sessions would not spread evenly over them.
        (partitions == shards)
            .then(|| (self.cluster.shard_of_session(session).index + shards - first) % shards)
    }

    async fn admit(&self, admission: &Admission) -> Result<(), Refusal> {
        self.cluster.admit_elsewhere(&[admission], None).await.remove(0)
    }

    async fn consume(&self, queue: QueueId, intake: Arc<Intake>) {
        Reader::new(self.cluster.lane(&queue), intake).run().await;
    }

    async fn withdraw(&self, ticket: &Ticket) -> Fallible<Withdrawn> {
        let lane = self.cluster.lane(&ticket.queue);
        let command = script::WITHDRAW.on([&lane.queue]).arg(ticket.entry.to_string());
        let (may_have_run, holder, payload): (bool, String, Vec<u8>) = lane.shard().query(&command).await?;
        let call =
            Some(payload).filter(|it| !it.is_empty()).and_then(|it| lane.seal.decode::<(CallId, Call)>(&it));
        Ok(Withdrawn {
            may_have_run,
            call: call.map(|(_, call)| Arc::new(call)),
            holder: holder.split_once('.').and_then(|(process, _)| process.parse().ok()),
        })
    }

    async fn read_log(&self, ticket: &Ticket, after: Position) -> Fallible<LogPage> {
        let lane = self.cluster.lane(&ticket.queue);
        let command = script::READ_LOG.on([&lane.shard().keys.log(ticket.call), &lane.queue]);
        let (events, live): (Value, bool) =
            lane.shard().query(&command.arg((after.to_string(), ticket.entry.to_string()))).await?;
        let events = stream::entries(events)
            .filter_map(|(position, event)| Some((position, lane.seal.decode(&event)?)));
        Ok(LogPage { events: events.collect(), live })
    }

    async fn depth(&self, queue: &QueueId) -> Fallible<Depth> {
        let shard = &self.cluster.inbox_of_name(queue.server.as_str(), queue.partition).shard;
        let (waiting, running, age) = shard.query(&script::DEPTH.on([shard.keys.queue(queue)])).await?;
        Ok(Depth { waiting, running, oldest: Duration::from_millis(age) })
    }

    async fn post(&self, to: ProcessId, letter: Letter) -> Fallible<bool> {
        let (home, payload) = (self.cluster.home(), self.cluster.switchboard.seal.encode(&letter));
        let command =
            Command::plain("XADD").arg((home.keys.inbox(to), "NOMKSTREAM", "*", "letters", &payload));
        let id: Option<String> = match letter {
            // A repeated request would run twice.
            Letter::Relay(_) => home.send(&command, patience_for(payload.len())).await?,
            _ => home.query(&command).await?,
        };
        Ok(id.is_some())
    }

    async fn announce(&self, notice: Notice) -> Fallible<()> {
        let home = self.cluster.home();
        let entry = (
            home.keys.notices(),
            "MAXLEN",
            "~",
            MAX_NOTICES,
            "*",
            "notice",
            self.cluster.switchboard.seal.encode(&notice),
        );
        home.query(&Command::plain("XADD").arg(entry)).await
    }
}
