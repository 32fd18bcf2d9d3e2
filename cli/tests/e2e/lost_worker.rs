//! Workers that are killed, frozen, stopped or absent.

use crate::support::*;

/// Starts a retry-safe call and another on the first worker, then adds a second worker.
async fn two_running_calls(probe: &mut Probe, more: Value) -> (World, Reply, Reply) {
    let mut world = World::cluster(with(serving(probe.http("").await), more), 1).await;
    let mut safe = world.session().await.start_call("gate_safe", probe.gate("safe")).await;
    let mut other = world.stateless().start_call("gate", probe.gate("other")).await;
    tokio::join!(safe.next(), other.next());
    world.add_worker().await;
    (world, safe, other)
}

#[tokio::test]
async fn a_killed_workers_safe_call_runs_elsewhere_and_its_other_call_is_unknown() {
    let mut probe = Probe::new();
    let (mut world, safe, other) = two_running_calls(&mut probe, json!({})).await;
    world.workers[0].process.signal(Signal::KILL);
    assert_eq!(reason(&other.response().await), ("outcome_unknown", true));
    probe.saw(2, "start", "safe").await;
    probe.open("safe");
    assert_eq!((text(&safe.response().await), probe.starts("other")), ("safe", 1));
}

#[tokio::test]
async fn a_frozen_worker_that_wakes_gives_no_second_answer_and_works_again() {
    let mut probe = Probe::new();
    let (mut world, safe, other) = two_running_calls(&mut probe, json!({})).await;
    world.workers[0].process.signal(Signal::STOP);
    probe.saw(2, "start", "safe").await;
    assert_eq!(reason(&other.response().await), ("outcome_unknown", true));
    world.workers[0].process.signal(Signal::CONT);
    probe.open("safe");
    probe.open("other");
    assert_eq!(text(&safe.response().await), "safe");
    world.workers[1].process.signal(Signal::TERM);
    world.workers[1].process.exit().await.unwrap();
    assert_eq!(text(&world.bare().call("sleep", json!({ "ms": 0 })).await), "done");
    assert_eq!((probe.starts("safe"), probe.starts("other")), (2, 1));
}

#[tokio::test]
async fn a_call_is_answered_even_when_its_worker_was_the_last() {
    let probe = Probe::new();
    let mut world = World::cluster(serving(probe.stdio("")), 1).await;
    let mut call = world.session().await.start_call("gate", probe.gate("a")).await;
    call.next().await;
    world.workers.clear();
    assert_eq!(reason(&call.response().await), ("outcome_unknown", true));
}

#[tokio::test]
async fn a_call_that_keeps_killing_workers_is_given_up() {
    let probe = Probe::new();
    let mut world = World::cluster(serving(probe.stdio("")), 4).await;
    assert_eq!(reason(&world.bare().call("kill_parent_safe", json!({})).await), ("outcome_unknown", true));
    assert_eq!(
        world.workers.iter_mut().map(|worker| worker.process.has_ended()).filter(|ended| *ended).count(),
        3
    );
}

#[tokio::test]
async fn a_slow_call_on_a_live_worker_is_never_taken_from_it() {
    let probe = Probe::new();
    let world = World::cluster(serving(with(probe.stdio(""), json!({ "concurrency": 1 }))), 2).await;
    // More than twice the lease.
    assert_eq!(text(&world.bare().call("sleep_safe", json!({ "ms": 13_000, "tag": "a" })).await), "a");
    assert_eq!(probe.starts("a"), 1);
}

#[tokio::test]
async fn a_draining_worker_is_unready_takes_nothing_new_and_finishes_what_it_has() {
    let probe = Probe::new();
    let mut world = World::cluster(serving(probe.stdio("")), 1).await;
    let mut running = world.session().await.start_call("gate", probe.gate("a")).await;
    running.next().await;
    world.workers[0].process.signal(Signal::TERM);
    world.workers[0].await_readiness(false).await.unwrap();
    let waiting = world.session().await.start_call("sleep", json!({ "ms": 0, "tag": "b" })).await;
    probe.open("a");
    assert_eq!(text(&running.response().await), "a");
    assert!(world.workers[0].process.exit().await.unwrap().success());
    assert_eq!((probe.starts("b"), is_alive(&probe.saw(1, "boot", "").await["pid"])), (0, false));
    world.add_worker().await;
    assert_eq!(text(&waiting.response().await), "b");
}

#[tokio::test]
async fn at_the_end_of_a_drain_a_safe_call_is_handed_over() {
    let mut probe = Probe::new();
    let (mut world, safe, other) =
        two_running_calls(&mut probe, json!({ "shutdown": { "timeout": "100ms" } })).await;
    world.workers[0].process.signal(Signal::TERM);
    assert!(world.workers[0].process.exit().await.unwrap().success());
    assert_eq!(reason(&other.response().await), ("outcome_unknown", true));
    probe.open("safe");
    assert_eq!(text(&safe.response().await), "safe");
}

#[tokio::test]
async fn with_no_worker_tools_stay_listed_and_only_calls_that_are_still_wanted_start() {
    let probe = Probe::new();
    let servers =
        json!({ "long": probe.stdio(""), "short": with(probe.stdio(""), json!({ "timeout": "500ms" })) });
    let mut world = World::cluster(json!({ "servers": servers }), 1).await;
    world.workers[0].process.signal(Signal::TERM);
    world.workers[0].process.exit().await.unwrap();
    let (session, call) = (world.session().await, |tag| json!({ "ms": 0, "tag": tag }));
    assert!(session.has_tool("long_sleep").await);

    let cancelled = session.on(0).start_call("long_sleep", call("cancelled")).await;
    session.on(1).notify("notifications/cancelled", json!({ "requestId": 1 })).await;
    assert!(cancelled.messages().await.is_empty());
    // Its gateway is not there to withdraw this one when it expires.
    let _orphan = session.on(1).start_call("short_sleep", call("orphan")).await;
    world.gateways.pop();
    assert_eq!(reason(&session.on(0).call("short_sleep", call("expired")).await), ("timeout", false));
    let wanted = session.on(0).start_call("long_sleep", call("wanted")).await;
    assert_eq!(world.gateways[0].metric(r#"mcpq_queue_depth{server="long"}"#).await.unwrap(), 1.);

    world.add_worker().await;
    assert_eq!(text(&wanted.response().await), "wanted");
    until("the queues to empty", async || world.gateways[0].metric("mcpq_queue_depth").await.unwrap() == 0.)
        .await;
    assert_eq!(probe.starts(""), 1);
}
