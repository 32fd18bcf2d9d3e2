use futures_util::future::{join, join_all};
use mcpq_bus::{Admission, Bus, Call, IdempotencyKey, Origin, Pending, Refusal, Terms, Token};
use mcpq_protocol::{Outcome, ServerName};

use crate::Cluster;

crate::contract!(
    a_key_is_one_call_while_gateways_disagree_on_the_partitions,
    a_key_that_was_freed_can_be_used_on_any_partition,
);

fn submit(bus: &Bus, key: Token, partitions: u16) -> Pending {
    let key = IdempotencyKey { id: key, request: key, life_ms: 60_000, passed_on: String::new() };
    let origin = Some(Origin { key: Some(key.into()), ..Origin::default() });
    let call = Call { method: "tools/call".into(), timeout_ms: 60_000, origin, ..Call::default() };
    let terms = Terms { max_queue: 6000, partitions, ..Terms::default() };
    bus.submit(&ServerName::from_label("server"), &terms, call, Admission::default())
}

async fn a_key_is_one_call_while_gateways_disagree_on_the_partitions(cluster: &Cluster) {
    let race = async |key| {
        let (first, second) = (submit(&cluster.gateway, key, 2), submit(&cluster.other_gateway, key, 3));
        match join(first.ticket(), second.ticket()).await {
            (Ok(queued), Err(Refusal::KeyTaken(earlier))) | (Err(Refusal::KeyTaken(earlier)), Ok(queued)) => {
                assert_eq!(earlier.ticket, queued);
                assert_eq!(cluster.worker.find_keyed(key).await.unwrap(), Some(*earlier));
            }
            both => panic!("{both:?}"),
        }
    };
    join_all((0..200).map(|_| race(Token::random()))).await;
}

async fn a_key_that_was_freed_can_be_used_on_any_partition(cluster: &Cluster) {
    let move_about = async |key| {
        for partitions in [2, 3, 2, 2, 1, 3] {
            let pending = submit(&cluster.gateway, key, partitions);
            let ticket = pending.ticket().await.unwrap();
            assert_eq!(cluster.worker.find_keyed(key).await.unwrap().unwrap().ticket, ticket);
            assert_eq!(pending.cancel(Outcome::Cancelled).await, Ok(false));
        }
    };
    join_all((0..20).map(|_| move_about(Token::random()))).await;
}
