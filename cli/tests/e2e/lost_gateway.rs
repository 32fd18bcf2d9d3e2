//! Gateways that are killed, or told to stop.

use std::sync::atomic::{AtomicBool, Ordering};

use mcpq_loadtests::faults;

use crate::support::*;

#[tokio::test]
async fn a_client_resumes_on_another_gateway_and_gets_every_remaining_event_once() {
    let probe = Probe::new();
    let mut world = World::cluster(serving(probe.stdio("")), 1).await;
    let (session, stranger) = (world.session().await, world.session().await);
    let mut call = session.on(0).start_call("gate", probe.gate("a")).await;
    assert_eq!(call.next().await["params"]["progress"], 1);
    let mut silent = session.on(0).start_call("sleep", json!({ "ms": 3000, "tag": "b" })).await;
    silent.event().await;
    world.gateways[0].process.signal(Signal::KILL);

    assert_eq!(stranger.on(1).resume(&call).await.status, 410);
    let resumed = session.on(1).resume(&call).await;
    probe.open("a");
    let messages = resumed.messages().await;
    assert_eq!(
        messages.iter().map(|it| it["params"]["progress"].as_u64()).collect::<Vec<_>>(),
        [Some(2), Some(3), None]
    );
    assert_eq!((text(&messages[2]), &messages[2]["id"]), ("a", &json!(1)));
    probe.saw(1, "finish", "b").await;
    assert_eq!(text(&session.on(1).resume(&silent).await.response().await), "b");
    assert_eq!(probe.starts(""), 2);
}

#[tokio::test]
async fn a_question_can_be_answered_and_a_call_cancelled_after_its_gateway_died() {
    let mut probe = Probe::new();
    let mut world = World::cluster(serving(probe.http("").await), 1).await;
    let (asked, cancelling) = (world.session().await, world.session().await);
    let (mut ask, mut gate) = (
        asked.on(0).start_call("ask", json!({ "kind": "roots" })).await,
        cancelling.on(0).start_call("gate", probe.gate("a")).await,
    );
    let (question, _) = tokio::join!(ask.next(), gate.next());
    world.gateways[0].process.signal(Signal::KILL);
    asked.on(1).answer(&question, json!({ "roots": [] })).await;
    assert_eq!(text(&asked.on(1).resume(&ask).await.response().await), r#"[{"roots":[]}]"#);
    cancelling.on(1).notify("notifications/cancelled", json!({ "requestId": 1 })).await;
    probe.saw(1, "cancelled", "a").await;
}

#[tokio::test]
async fn a_draining_gateway_is_unready_finishes_its_calls_and_exits_cleanly() {
    let probe = Probe::new();
    let mut world = World::cluster(serving(probe.stdio("")), 1).await;
    let (stream, mut call) = (
        world.session().await.on(0).get().await,
        world.stateless().on(0).start_call("gate", probe.gate("a")).await,
    );
    call.next().await;
    world.gateways[0].process.signal(Signal::TERM);
    world.gateways[0].await_readiness(false).await.unwrap();
    assert!(stream.messages().await.is_empty());
    until("the port to close", async || std::net::TcpStream::connect(&world.gateways[0].url[7..]).is_err())
        .await;
    probe.open("a");
    assert_eq!(text(&call.response().await), "a");
    assert!(world.gateways[0].process.exit().await.unwrap().success());
}

#[tokio::test]
async fn at_the_end_of_a_drain_a_resumable_call_is_handed_on_and_any_other_is_told() {
    let probe = Probe::new();
    let mut world =
        World::cluster(with(serving(probe.stdio("")), json!({ "shutdown": { "timeout": "100ms" } })), 1)
            .await;
    let session = world.session().await;
    let (mut resumable, mut other) = (
        session.on(0).start_call("gate", probe.gate("a")).await,
        world.stateless().on(0).start_call("gate", probe.gate("b")).await,
    );
    tokio::join!(resumable.next(), other.next());
    world.gateways[0].process.signal(Signal::TERM);
    assert_eq!(reason(&other.response().await), ("outcome_unknown", true));
    assert_eq!(resumable.try_next().await, None);
    probe.open("a");
    assert_eq!(text(&session.on(1).resume(&resumable).await.response().await), "a");
}

#[tokio::test]
async fn a_rolling_restart_of_everything_under_load_fails_no_call() {
    let mut probe = Probe::new();
    let mut world =
        World::cluster(with(serving(probe.http("").await), json!({ "shutdown": { "delay": "1s" } })), 2)
            .await;
    let (session, done) = (world.session().await, AtomicBool::new(false));
    // What a balancer does: it sends to the gateways that are ready.
    let ready = std::cell::RefCell::new(session.urls.clone());
    let load = futures_util::future::join_all((0..8).map(async |caller| {
        let mut calls = 0;
        while !done.load(Ordering::Relaxed) {
            let (mut client, tag) = (session.clone(), format!("{caller}-{calls}"));
            client.urls = vec![ready.borrow()[(caller + calls) % 2].clone()];
            assert_eq!(text(&client.call("sleep", json!({ "ms": 40, "tag": tag })).await), tag);
            calls += 1;
        }
        calls
    }));
    let restart = async {
        for index in 0..2 {
            world.add_worker().await;
            let gateway = world.rig.start(&["gateway"]).await.unwrap();
            ready.borrow_mut()[index] = format!("{}/mcp", gateway.url);
            let old = [std::mem::replace(&mut world.gateways[index], gateway), world.workers.remove(0)];
            for mut node in old {
                node.process.signal(Signal::TERM);
                assert!(node.process.exit().await.unwrap().success());
            }
        }
        done.store(true, Ordering::Relaxed);
    };
    let calls: usize = tokio::join!(load, restart).0.into_iter().sum();
    assert_eq!(probe.starts(""), calls);
}

#[tokio::test]
async fn a_short_fault_run_breaks_no_promise() {
    let seconds = std::time::Duration::from_secs;
    let (interval, limit, settle) = (seconds(1), seconds(120), seconds(0));
    let options = faults::Options {
        mcpq: MCPQ.into(),
        seed: 1,
        calls: 2000,
        faults: 10,
        callers: 16,
        interval,
        limit,
        settle,
    };
    let report = faults::run(&options).await.unwrap();
    assert_eq!(report.violations, faults::Violations::default(), "{report:?}");
    assert!(report.results > 1000 && report.faults.len() >= 3, "{report:?}");
}
