//! What some calls need before they can join a batch: a claim on their idempotency key, or a parcel.

use std::sync::Arc;
use std::time::Duration;

use super::handle::{Prepared, QueueHandle};
use super::key_home;
use crate::admission::Refusal;
use crate::backend::redis::connection::script::Command;
use crate::backend::redis::parcels::Packing;
use crate::backend::redis::shards::{RETRY_BUDGET, Shards};
use crate::error::Fallible;
use crate::room::Purpose;
use crate::share::Budget;

/// A call's parcel outlasts its deadline by this much, which covers the time until it is queued.
const MARGIN: Duration = Duration::from_secs(60);

/// Passes a call to its queue's batcher, by way of a task of its own if it needs one.
pub(crate) fn submit(shards: &Arc<Shards>, queue: Arc<QueueHandle>, mut prepared: Prepared) {
    let call = &prepared.submission.call;
    if call.size() <= Budget::SMALL && (call.key().is_none() || shards.count() == 1) {
        return enqueue(&queue, prepared);
    }
    let shards = shards.clone();
    tokio::spawn(async move {
        match prepare(&shards, &queue, &mut prepared).await {
            Ok(()) => enqueue(&queue, prepared),
            Err(refusal) => prepared.conclude(&queue, Err(refusal)),
        }
    });
}

fn enqueue(queue: &QueueHandle, prepared: Prepared) {
    queue.submission_pacer.expect(prepared.submission.usual_time);
    if let Err(unsent) = queue.submissions.try_send(prepared) {
        unsent.into_inner().conclude(queue, Err(Refusal::queue_full()));
    }
}

async fn prepare(shards: &Shards, queue: &QueueHandle, prepared: &mut Prepared) -> Result<(), Refusal> {
    let (call, shard) = (&mut prepared.submission.call, queue.shard());
    if let Some(key) = call.key().filter(|_| shards.count() > 1) {
        let life = call.timeout() + key.life() + MARGIN;
        prepared.claim = Some(key_home::claim(shards, shard, key.id, life).await?);
    }
    if call.size() <= Budget::SMALL || !may_go_apart(queue).await? {
        return Ok(());
    }
    let Some(params) = call.params.take() else { return Ok(()) };
    let room = queue.parcels.reserve(shard, Purpose::Transit, params.as_str().len()).await?;
    let packing = Packing { life: call.timeout() + MARGIN, is_plain: true, patience: RETRY_BUDGET };
    prepared.parcel = Some(queue.parcels.put(shard, params.as_str().as_bytes(), room, packing).await?);
    Ok(())
}

/// Workers that are scaled to zero are not there to say what they read. Those that read parcels make the turns.
async fn may_go_apart(queue: &QueueHandle) -> Fallible<bool> {
    let has_turns = Command::plain("EXISTS").arg(&queue.turns);
    Ok(queue.parcels.are_known_to_all().await? && queue.shard().query(&has_turns).await?)
}
