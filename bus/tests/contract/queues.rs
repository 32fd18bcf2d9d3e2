use std::time::Duration;

use mcpq_bus::{
    Admission, Bucket, Bus, Call, Caller, Event, Keep, Pending, Position, Refusal, SessionId, Terms, Token,
};
use mcpq_loadtests::rig::wait_for;
use mcpq_protocol::{Abilities, Json, Outcome, Reason, Revision, ServerName};

use crate::Cluster;

crate::contract!(
    a_call_and_its_events_cross_unchanged_and_in_order,
    a_consumer_holds_no_more_than_its_slots,
    a_full_queue_refuses_at_once,
    a_call_cancelled_while_it_waits_is_never_delivered,
    a_cancellation_reaches_the_worker_from_another_gateway,
    a_dropped_delivery_is_an_unknown_outcome,
    a_call_given_back_goes_to_another_consumer,
    a_call_can_be_handed_to_one_worker,
    another_gateway_follows_a_kept_call_from_any_position,
    an_answer_counts_only_from_the_session_that_was_asked,
    a_call_of_an_ended_session_is_refused,
    an_allowance_is_shared_by_all_gateways,
    partitions_share_the_calls,
    a_follower_is_woken_when_the_log_grows,
);

fn server() -> ServerName {
    ServerName::from_label("server")
}

fn json(text: &str) -> Json {
    Json::parse(text).unwrap()
}

fn call(tag: u32) -> Call {
    let caller = Caller { revision: Revision::V2025_11_25, abilities: Abilities::ALL, ..Caller::default() };
    let (subject, params) = (Some(tag.to_string()), Some(json(r#"{"n":18446744073709551617, "x":0.60}"#)));
    Call {
        method: "tools/call".into(),
        subject,
        params,
        caller,
        timeout_ms: 60_000,
        retry_safe: false,
        keep: Keep::Always,
        ..Call::default()
    }
}

fn submit_as(bus: &Bus, call: Call, admission: Admission) -> Pending {
    bus.submit(&server(), &Terms { max_queue: 8, ..Terms::default() }, call, admission)
}

async fn submit(bus: &Bus, tag: u32) -> Pending {
    let pending = submit_as(bus, call(tag), Admission::default());
    pending.ticket().await.unwrap();
    pending
}

async fn event(pending: &mut Pending) -> Event {
    pending.next().await.unwrap().event
}

fn reason(refusal: Refusal) -> Reason {
    let Refusal::Failed(failure) = refusal else { panic!("{refusal:?}") };
    assert!(!failure.may_have_run);
    failure.reason
}

async fn a_call_and_its_events_cross_unchanged_and_in_order(cluster: &Cluster) {
    let mut pending = submit(&cluster.gateway, 1).await;
    let mut consumer = cluster.worker.consume(&server(), 1, 1);
    let delivery = consumer.next().await;
    assert_eq!((delivery.handle().call(), delivery.handle().id()), (&call(1), pending.id()));
    (0..100).for_each(|step| delivery.handle().progress(Json::of(&step)));
    delivery.finish(Outcome::Result(json("[1.0]")));
    for step in 0..100 {
        assert_eq!(event(&mut pending).await, Event::Progress(Json::of(&step)));
    }
    assert_eq!(event(&mut pending).await, Event::Outcome(Outcome::Result(json("[1.0]"))));
    assert_eq!(cluster.gateway.depth(&server(), 1).await.unwrap(), Default::default());
}

async fn a_consumer_holds_no_more_than_its_slots(cluster: &Cluster) {
    let _pending = [
        submit(&cluster.gateway, 1).await,
        submit(&cluster.gateway, 2).await,
        submit(&cluster.gateway, 3).await,
    ];
    let mut consumer = cluster.worker.consume(&server(), 1, 2);
    let (first, _second) = (consumer.next().await, consumer.next().await);
    let depth = cluster.gateway.depth(&server(), 1).await.unwrap();
    assert_eq!((depth.running, depth.waiting), (2, 1));
    first.finish(Outcome::Cancelled);
    assert_eq!(consumer.next().await.handle().call(), &call(3));
}

async fn a_full_queue_refuses_at_once(cluster: &Cluster) {
    let pending: Vec<_> =
        (0..9).map(|tag| submit_as(&cluster.gateway, call(tag), Admission::default())).collect();
    assert!(pending[7].ticket().await.is_ok());
    assert_eq!(reason(pending[8].ticket().await.unwrap_err()), Reason::Overloaded);
}

async fn a_call_cancelled_while_it_waits_is_never_delivered(cluster: &Cluster) {
    let (first, _second) = (submit(&cluster.gateway, 1).await, submit(&cluster.gateway, 2).await);
    assert!(!first.cancel(Outcome::Cancelled).await.unwrap(), "it cannot have run");
    assert_eq!(cluster.worker.consume(&server(), 1, 1).next().await.handle().call(), &call(2));
}

async fn a_cancellation_reaches_the_worker_from_another_gateway(cluster: &Cluster) {
    let ticket = submit(&cluster.gateway, 1).await.ticket().await.unwrap();
    let mut consumer = cluster.worker.consume(&server(), 1, 1);
    let delivery = consumer.next().await;
    assert!(
        cluster.other_gateway.follow(ticket, Position::default()).cancel(Outcome::Cancelled).await.unwrap(),
        "it may have run"
    );
    delivery.handle().cancelled().await;
}

async fn a_dropped_delivery_is_an_unknown_outcome(cluster: &Cluster) {
    let mut pending = submit(&cluster.gateway, 1).await;
    drop(cluster.worker.consume(&server(), 1, 1).next().await);
    let Event::Outcome(Outcome::Failed(failure)) = event(&mut pending).await else { panic!() };
    assert_eq!((failure.reason, failure.may_have_run), (Reason::OutcomeUnknown, true));
}

async fn a_call_given_back_goes_to_another_consumer(cluster: &Cluster) {
    let mut pending = submit(&cluster.gateway, 1).await;
    let mut first = cluster.worker.consume(&server(), 1, 1);
    let delivery = first.next().await;
    first.pause(true);
    delivery.retry_elsewhere();
    first.close().await;
    let mut second = cluster.other_gateway.consume(&server(), 1, 1);
    let delivery = second.next().await;
    assert_eq!(delivery.handle().attempt(), 2);
    delivery.finish(Outcome::Result(json("2")));
    assert_eq!(event(&mut pending).await, Event::Outcome(Outcome::Result(json("2"))));
}

async fn a_call_can_be_handed_to_one_worker(cluster: &Cluster) {
    let (_busy, mut heir) =
        (submit(&cluster.gateway, 1).await, cluster.other_gateway.consume(&server(), 1, 1));
    let _running = heir.next().await;
    let (_pending, mut consumer) =
        (submit(&cluster.gateway, 2).await, cluster.worker.consume(&server(), 1, 1));
    let (delivery, cause) =
        consumer.next().await.hand_over(cluster.gateway.id()).await.expect_err("it takes no calls");
    assert_eq!(cause, Ok(()));
    assert!(delivery.hand_over(cluster.other_gateway.id()).await.is_ok());
    let handed = heir.next().await;
    assert_eq!((handed.handle().call(), handed.handle().attempt()), (&call(2), 1));
}

async fn another_gateway_follows_a_kept_call_from_any_position(cluster: &Cluster) {
    let mut pending = submit(&cluster.gateway, 1).await;
    let mut consumer = cluster.worker.consume(&server(), 1, 1);
    let delivery = consumer.next().await;
    [1, 2].iter().for_each(|step| delivery.handle().progress(Json::of(step)));
    let seen = pending.next().await.unwrap().position;
    let mut follower = cluster.other_gateway.follow(pending.ticket().await.unwrap(), seen);
    drop(pending);
    assert_eq!(event(&mut follower).await, Event::Progress(json("2")));
    delivery.finish(Outcome::Result(json("3")));
    assert_eq!(event(&mut follower).await, Event::Outcome(Outcome::Result(json("3"))));
}

async fn an_answer_counts_only_from_the_session_that_was_asked(cluster: &Cluster) {
    let (session, mut asked) = (Some(SessionId(Token::random())), call(1));
    asked.caller.session = session;
    let mut pending = submit_as(&cluster.gateway, asked, Admission::default());
    let mut consumer = cluster.worker.consume(&server(), 1, 1);
    let delivery = consumer.next().await;
    let answer = async {
        let Event::Question(question) = event(&mut pending).await else { panic!() };
        cluster
            .other_gateway
            .answer(question.id, Some(SessionId(Token::random())), Ok(json("1")))
            .await
            .unwrap();
        cluster.other_gateway.answer(question.id, session, Ok(json("2"))).await.unwrap();
    };
    assert_eq!(tokio::join!(delivery.handle().ask("roots/list".into(), None), answer).0, Ok(json("2")));
}

async fn a_call_of_an_ended_session_is_refused(cluster: &Cluster) {
    // Enough of them that some live on the queue's shard, and some elsewhere.
    for session in (0..8).map(|_| SessionId(Token::random())) {
        let try_call = || {
            submit_as(&cluster.gateway, call(1), Admission { session: Some(session), buckets: Vec::new() })
        };
        assert!(cluster.other_gateway.open_session(session, 100).await.unwrap());
        let admitted = try_call();
        assert!(admitted.ticket().await.is_ok() && !admitted.cancel(Outcome::Cancelled).await.unwrap());
        assert!(cluster.other_gateway.close_session(session).await.unwrap());
        assert_eq!(try_call().next().await, Err(Refusal::NoSession));
    }
}

async fn an_allowance_is_shared_by_all_gateways(cluster: &Cluster) {
    let bucket = |key: &str, burst| Bucket { key: key.into(), interval: Duration::from_secs(3600), burst };
    let admission = |buckets| Admission { session: None, buckets };
    let gateways = [&cluster.gateway, &cluster.other_gateway].into_iter().cycle().take(7);
    let pending: Vec<_> = gateways
        .map(|bus| submit_as(bus, call(1), admission(vec![bucket("wide", 6), bucket("narrow", 5)])))
        .collect();
    let mut refusals = Vec::new();
    for pending in pending {
        refusals.extend(pending.ticket().await.err().map(reason));
    }
    assert_eq!(refusals, [Reason::RateLimited; 2]);
    // The refused calls were charged to neither.
    assert_eq!(cluster.worker.admit(&admission(vec![bucket("wide", 6)])).await, Ok(()));
    let Err(Refusal::Failed(failure)) = cluster.worker.admit(&admission(vec![bucket("wide", 6)])).await
    else {
        panic!()
    };
    assert!((3000..=3600).contains(&failure.retry_after.unwrap().as_secs()), "{failure:?}");
}

async fn partitions_share_the_calls(cluster: &Cluster) {
    let terms = Terms { max_queue: 6, partitions: 3, ..Terms::default() };
    let _pending: Vec<_> = (0..6)
        .map(|tag| cluster.gateway.submit(&server(), &terms, call(tag), Admission::default()))
        .collect();
    wait_for("six calls", async || {
        (cluster.gateway.depth(&server(), 3).await.ok()?.waiting == 6).then_some(())
    })
    .await
    .unwrap();
    assert_eq!(cluster.gateway.depth(&server(), 1).await.unwrap().waiting, 2);
    let (mut consumer, mut deliveries) = (cluster.worker.consume(&server(), 3, 6), Vec::new());
    while deliveries.len() < 6 {
        deliveries.push(consumer.next().await);
    }
}

async fn a_follower_is_woken_when_the_log_grows(cluster: &Cluster) {
    let ticket = submit(&cluster.gateway, 1).await.ticket().await.unwrap();
    let mut consumer = cluster.worker.consume(&server(), 1, 1);
    let delivery = consumer.next().await;
    let log = cluster.other_gateway.watch_log(ticket.clone());
    let mut position = Position::default();
    // The first wake-up may be the one that comes with subscribing.
    for step in 0..3 {
        delivery.handle().progress(Json::of(&step));
        let (found, event) = loop {
            log.grown(Duration::MAX).await;
            if let Some(found) = cluster.other_gateway.events(&ticket, position).await.unwrap().0.pop() {
                break found;
            }
        };
        assert_eq!(event, Event::Progress(Json::of(&step)));
        position = found;
    }
}
