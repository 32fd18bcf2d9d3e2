//! What some calls need before they can join a batch: a home for their idempotency key, or a parcel.

use std::sync::Arc;
use std::time::Duration;

use super::handle::QueueHandle;
use crate::admission::Refusal;
use crate::backend::Submission;
use crate::backend::redis::connection::script::Command;
use crate::backend::redis::parcels::Packing;
use crate::backend::redis::shards::{RETRY_BUDGET, Shard, Shards};
use crate::error::Fallible;
use crate::room::Purpose;
use crate::share::Budget;
use crate::stored::{Call, KeyedCall, Parcel, Token};

/// A call's parcel outlasts its deadline by this much, which covers the time until it is queued.
const MARGIN: Duration = Duration::from_secs(60);

/// Passes a call to its queue's batcher, by way of a task of its own if it needs one.
pub(crate) fn submit(shards: &Arc<Shards>, queue: Arc<QueueHandle>, mut submission: Submission) {
    let call = &submission.call;
    if call.size() <= Budget::SMALL && (call.key().is_none() || shards.count() == 1) {
        return enqueue(&queue, submission, None);
    }
    let shards = shards.clone();
    tokio::spawn(async move {
        match prepare(&shards, &queue, &mut submission.call).await {
            Ok(parcel) => enqueue(&queue, submission, parcel),
            Err(refusal) => submission.replies.set_entry(Err(refusal)),
        }
    });
}

fn enqueue(queue: &QueueHandle, submission: Submission, parcel: Option<Parcel>) {
    if let Err(unsent) = queue.submissions.try_send((submission, parcel)) {
        unsent.into_inner().0.replies.set_entry(Err(Refusal::queue_full()));
    }
}

async fn prepare(shards: &Shards, queue: &QueueHandle, call: &mut Call) -> Result<Option<Parcel>, Refusal> {
    if let Some(key) = call.key().filter(|_| shards.count() > 1) {
        move_key_to(queue.shard(), shards, key.id, call.timeout() + key.life() + MARGIN).await?;
    }
    if call.size() <= Budget::SMALL || !may_go_apart(queue).await? {
        return Ok(None);
    }

    let Some(params) = call.params.take() else { return Ok(None) };
    let (shard, text) = (queue.shard(), params.as_str());
    let room = queue.parcels.reserve(shard, Purpose::Transit, text.len()).await?;
    let packing = Packing { life: call.timeout() + MARGIN, is_plain: true, patience: RETRY_BUDGET };
    Ok(Some(queue.parcels.put(shard, text.as_bytes(), room, packing).await?))
}

/// Workers that are scaled to zero are not there to say what they read. Those that read parcels make the turns.
async fn may_go_apart(queue: &QueueHandle) -> Fallible<bool> {
    let has_turns = Command::plain("EXISTS").arg(&queue.turns);
    Ok(queue.parcels.are_known_to_all().await? && queue.shard().query(&has_turns).await?)
}

/// A key lies beside its call's queue, so that both change in one step. With several shards, a note says on which.
async fn move_key_to(shard: &Shard, shards: &Shards, key: Token, life: Duration) -> Result<(), Refusal> {
    let notes = shards.of_name(&key.to_string());
    let note =
        || Command::plain("SET").arg((notes.keys.key_home(key), shard.index, "PX", life.as_millis() as u64));
    let Some(home) = notes.query::<Option<u16>>(&note().arg(("NX", "GET"))).await? else { return Ok(()) };
    if let Some(home) = shards.get(home)
        && let Some(earlier) = read_key(home, key).await?
    {
        return Err(Refusal::KeyTaken(earlier.into()));
    }
    Ok(notes.query(&note()).await?)
}

pub(crate) async fn find_key(shards: &Shards, key: Token) -> Fallible<Option<KeyedCall>> {
    let notes = shards.of_name(&key.to_string());
    let home = match shards.count() {
        1 => Some(0),
        _ => notes.query(&Command::plain("GET").arg(notes.keys.key_home(key))).await?,
    };
    match home.and_then(|home| shards.get(home)) {
        Some(home) => read_key(home, key).await,
        None => Ok(None),
    }
}

async fn read_key(shard: &Shard, key: Token) -> Fallible<Option<KeyedCall>> {
    let value: Option<String> = shard.query(&Command::plain("GET").arg(shard.keys.key(key))).await?;
    Ok(value.and_then(|value| KeyedCall::from_header(key, value.lines().next()?)))
}
