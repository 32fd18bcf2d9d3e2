//! A child or upstream session of the caller's own.

use crate::support::*;

fn isolated(server: Value, more: Value) -> Value {
    serving(with(with(server, json!({ "isolation": "session" })), more))
}

#[tokio::test]
async fn each_session_keeps_its_own_state_through_any_gateway_and_worker_until_it_is_deleted() {
    let mut probe = Probe::new();
    for (server, is_child) in [(probe.stdio(""), true), (probe.http("").await, false)] {
        let world = World::cluster(isolated(server, json!({})), 2).await;
        let sessions = [world.session().await, world.session().await];
        for count in 1..=6 {
            for session in &sessions {
                assert_eq!(session.call_json("count", json!({})).await, count);
            }
        }
        let child = sessions[0].call_json("whoami", json!({})).await["pid"].take();
        sessions[0].send("DELETE", "", "").await;
        until("its instance to end", async || {
            if is_child { !is_alive(&child) } else { probe.entries("delete_session", "").len() == 1 }
        })
        .await;
        assert_eq!(sessions[1].call_json("count", json!({})).await, 7);
    }
}

#[tokio::test]
async fn callers_can_be_asked_at_the_same_time() {
    let probe = Probe::new();
    let world = World::single(isolated(probe.stdio(""), json!({}))).await;
    let (first, second) = (world.session().await, world.session().await);
    let ask = async |session: &Client, tag| {
        session.start_call("ask", json!({ "kind": "elicitation", "tag": tag })).await
    };
    let (mut a, mut b) = tokio::join!(ask(&first, "a"), ask(&second, "b"));
    assert_eq!([&a.next().await["params"]["message"], &b.next().await["params"]["message"]], ["a", "b"]);
}

#[tokio::test]
async fn a_caller_is_told_once_when_state_is_lost_with_a_child_or_a_worker() {
    let probe = Probe::new();
    let mut world = World::cluster(isolated(probe.stdio(""), json!({})), 1).await;
    let session = world.session().await;
    assert_eq!(session.call_json("count", json!({})).await, 1);
    assert_eq!(reason(&session.call("crash_safe", json!({})).await), ("state_lost", true));
    assert_eq!(session.call_json("count", json!({})).await, 1);

    world.workers[0].process.signal(Signal::TERM);
    world.workers[0].process.exit().await.unwrap();
    world.add_worker().await;
    assert_eq!(reason(&session.call("count", json!({})).await), ("state_lost", false));
    assert_eq!(session.call_json("count", json!({})).await, 1);

    world.workers[1].process.signal(Signal::KILL);
    world.workers[1].process.exit().await.unwrap();
    world.add_worker().await;
    assert_eq!(reason(&session.call("echo", json!({ "text": "a" })).await).0, "state_lost");
    assert_eq!(session.call_json("count", json!({})).await, 1);
}

#[tokio::test]
async fn instances_are_capped_and_reaped_when_idle() {
    let probe = Probe::new();
    let world =
        World::single(isolated(probe.stdio(""), json!({ "max_instances": 1, "idle_timeout": "300ms" })))
            .await;
    let (first, second) = (world.session().await, world.session().await);
    let mut busy = first.start_call("gate", probe.gate("a")).await;
    busy.next().await;
    assert_eq!(reason(&second.call("count", json!({})).await), ("overloaded", false));
    probe.open("a");
    until("it to be reaped", async || {
        world.gateways[0].metric("mcpq_isolated_instances").await.unwrap() == 0.
    })
    .await;
    assert_eq!(reason(&first.call("count", json!({})).await), ("state_lost", false));
    assert_eq!(second.call_json("count", json!({})).await, 1);
}

#[tokio::test]
async fn a_caller_whom_nothing_identifies_gets_a_fresh_instance_for_each_call() {
    let probe = Probe::new();
    let world = World::single(isolated(probe.stdio(""), json!({}))).await;
    for _ in 0..2 {
        assert_eq!(world.stateless().call_json("count", json!({})).await, 1);
    }
    until("them to end", async || world.gateways[0].metric("mcpq_isolated_instances").await.unwrap() == 0.)
        .await;
}
