//! The queue primitives on Redis.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use redis::Value;

use super::RedisBackend;
use crate::admission::{Admission, Refusal};
use crate::backend::redis::connection::fault::timeout_for;
use crate::backend::redis::connection::script::{self, Command};
use crate::backend::redis::connection::stream;
use crate::backend::redis::queue::QueueReader;
use crate::backend::redis::shards::admission;
use crate::backend::slots::ConsumerSlots;
use crate::backend::{LogPage, Queues, Submission, Withdrawn};
use crate::error::Fallible;
use crate::stored::{
    Call, CallId, Depth, InboxMessage, Notice, Position, ProcessId, QueueId, SessionId, Ticket,
};

const MAX_NOTICES: usize = 10_000;
/// A longer notice is not let past `maxmemory`.
const SHORT_NOTICE_BYTES: usize = 512;

#[async_trait]
impl Queues for RedisBackend {
    fn submit(&self, submission: Submission) {
        let queue = self.queues.get(&submission.replies.queue);
        if let Err(cause) = queue.shard().check_outage() {
            submission.replies.set_entry(Err(cause.into()));
        } else if let Err(unsent) = queue.submissions.try_send(submission) {
            unsent.into_inner().replies.set_entry(Err(Refusal::queue_full()));
        }
    }

    fn partition_near(&self, queue: &QueueId, partitions: u16, session: SessionId) -> Option<u16> {
        let shards = self.shards.count();
        // With any other number of partitions, sessions would not spread evenly over them.
        if partitions != shards {
            return None;
        }
        let first = self.shards.of_name(queue.server.as_str()).index;
        Some((self.shards.of_session(session).index + shards - first) % shards)
    }

    async fn admit(&self, admission: &Admission) -> Result<(), Refusal> {
        admission::admit(&self.shards, &[admission], None).await.remove(0)
    }

    async fn consume(&self, queue: QueueId, slots: Arc<ConsumerSlots>) {
        QueueReader::new(self.router.id, self.queues.get(&queue), slots).run().await;
    }

    async fn withdraw(&self, ticket: &Ticket) -> Fallible<Withdrawn> {
        let queue = self.queues.get(&ticket.queue);
        let command = script::WITHDRAW.on([&queue.key]).arg(ticket.entry.to_string());
        let (may_have_run, holder, payload): (bool, String, Vec<u8>) = queue.shard().query(&command).await?;
        let call = if payload.is_empty() { None } else { self.seal.decode::<(CallId, Call)>(&payload) };
        Ok(Withdrawn {
            may_have_run,
            call: call.map(|(_, call)| Arc::new(call)),
            holder: holder.split_once('.').and_then(|(process, _)| process.parse().ok()),
        })
    }

    async fn read_log(&self, ticket: &Ticket, after: Position) -> Fallible<LogPage> {
        let queue = self.queues.get(&ticket.queue);
        let command = script::READ_LOG.on([&queue.shard().keys.log(ticket.call), &queue.key]);
        let (events, live): (Value, bool) =
            queue.shard().query(&command.arg((after.to_string(), ticket.entry.to_string()))).await?;
        let events = stream::entries(events)
            .filter_map(|(position, event)| Some((position, queue.seal.decode(&event)?)));
        Ok(LogPage { events: events.collect(), live })
    }

    async fn depth(&self, queue: &QueueId) -> Fallible<Depth> {
        let shard = &self.shards.inbox_beside(queue).shard;
        let (waiting, running, age) = shard.query(&script::DEPTH.on([shard.keys.queue(queue)])).await?;
        Ok(Depth { waiting, running, oldest: Duration::from_millis(age) })
    }

    async fn post(&self, to: ProcessId, message: InboxMessage) -> Fallible<bool> {
        let home = self.shards.home();
        let payload = self.seal.encode(&message);
        let inbox = home.keys.inbox(to);
        let id: Option<String> = match message {
            // It is new work, which a full Redis is to refuse. It is sent once, or it could run twice.
            InboxMessage::Relay(_) => {
                let command = Command::plain("XADD").arg((inbox, "NOMKSTREAM", "*", "letters", &payload));
                home.send(&command, timeout_for(payload.len())).await?
            }
            _ => home.query(&script::POST.on([inbox]).arg(&payload)).await?,
        };
        Ok(id.is_some())
    }

    async fn announce(&self, notice: Notice) -> Fallible<()> {
        let home = self.shards.home();
        let (notices, payload) = (home.keys.notices(), self.seal.encode(&notice));
        let command = if payload.len() <= SHORT_NOTICE_BYTES {
            script::ANNOUNCE.on([notices]).arg(MAX_NOTICES)
        } else {
            Command::plain("XADD").arg((notices, "MAXLEN", "~", MAX_NOTICES, "*", "notice"))
        };
        home.query(&command.arg(payload)).await
    }
}
