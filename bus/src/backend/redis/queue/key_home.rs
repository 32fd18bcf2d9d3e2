//! Which shard has an idempotency key.
//!
//! A key lies beside its call's queue, so that both change in one step. With several shards, a note says on which.
//! Each call takes a numbered claim from the note. A call that wants the key on another shard first revokes the claims
//! on the old one, so that a call which is still on its way there is turned back.

use std::time::Duration;

use crate::admission::Refusal;
use crate::backend::redis::connection::script::{self, Command};
use crate::backend::redis::shards::{Shard, Shards};
use crate::error::Fallible;
use crate::stored::{KeyedCall, Token};

/// Lets a call take its key on one shard, until it is revoked. Later claims are greater.
pub(super) type Claim = u64;

pub(super) async fn claim(
    shards: &Shards,
    shard: &Shard,
    key: Token,
    life: Duration,
) -> Result<Claim, Refusal> {
    let (notes, life) = (shards.of_name(&key.to_string()), life.as_millis() as u64);
    let mut revoked: Claim = 0;
    loop {
        let ask = script::CLAIM_KEY.on([notes.keys.key_home(key)]).arg((shard.index, life, revoked));
        let (home, claim, is_first): (u16, Claim, bool) = notes.query(&ask).await?;
        if home == shard.index {
            // The enqueue would find an earlier call too, but only after the rate limits on other shards were charged.
            let earlier = if is_first { None } else { read(shard, key).await? };
            return earlier.map_or(Ok(claim), |earlier| Err(Refusal::KeyTaken(earlier.into())));
        }
        if let Some(home) = shards.get(home) {
            let revoke = script::REVOKE_KEY.on([home.keys.key(key)]).arg((claim, life));
            let header: Option<String> = home.query(&revoke).await?;
            if let Some(earlier) = header.and_then(|header| KeyedCall::from_header(key, &header)) {
                return Err(Refusal::KeyTaken(earlier.into()));
            }
        }
        revoked = claim;
    }
}

pub(crate) async fn find(shards: &Shards, key: Token) -> Fallible<Option<KeyedCall>> {
    let Some(home) = home_of(shards, key).await? else { return Ok(None) };
    read(home, key).await
}

async fn read(home: &Shard, key: Token) -> Fallible<Option<KeyedCall>> {
    let value: Option<String> = home.query(&Command::plain("GET").arg(home.keys.key(key))).await?;
    Ok(value.and_then(|value| KeyedCall::from_header(key, value.lines().next()?)))
}

async fn home_of(shards: &Shards, key: Token) -> Fallible<Option<&Shard>> {
    if shards.count() == 1 {
        return Ok(Some(shards.home()));
    }
    let notes = shards.of_name(&key.to_string());
    let note: Option<String> = notes.query(&Command::plain("GET").arg(notes.keys.key_home(key))).await?;
    Ok(note.and_then(|note| shards.get(note.split(' ').next()?.parse().ok()?)))
}
