//! Remote servers that hang, fail, flap or forget.

use crate::support::*;

#[tokio::test]
async fn every_way_of_refusing_discovery_falls_back_to_the_handshake() {
    let mut probe = Probe::new();
    let mut servers = json!({ "exits": probe.stdio("--quirk discover-exit"), "old": probe.http("--revision 2024-11-05").await });
    for quirk in ["discover-silent", "discover-500", "discover-400-plain"] {
        servers[format!("{quirk}-stdio")] = probe.stdio(&format!("--quirk {quirk}"));
        servers[format!("{quirk}-http")] = probe.http(&format!("--quirk {quirk}")).await;
    }
    let world = World::single(json!({ "servers": servers })).await;
    for server in servers.as_object().unwrap().keys() {
        assert_eq!(
            world.stateless().call_json(&format!("{server}_whoami"), json!({})).await["era"],
            "handshake"
        );
    }
    let probes = probe.entries("discover", "").len();
    world.bare().call("exits_crash", json!({})).await;
    assert_eq!(text(&world.bare().call("exits_echo", json!({ "text": "a" })).await), "a");
    assert_eq!(probe.entries("discover", "").len(), probes, "the era is remembered");
}

#[tokio::test]
async fn a_forgotten_session_is_opened_again_and_the_refused_call_sent_once_more() {
    let mut probe = Probe::new();
    let world = World::single(serving(probe.http("").await)).await;
    world.bare().call("forget", json!({})).await;
    assert_eq!(text(&world.bare().call("sleep", json!({ "ms": 0, "tag": "a" })).await), "a");
    assert_eq!((probe.starts("a"), probe.entries("initialize", "").len()), (1, 2));
}

#[tokio::test]
async fn a_hanging_call_times_out_is_cancelled_upstream_and_holds_up_no_other_server() {
    let mut probe = Probe::new();
    let hangs = |server| with(server, json!({ "timeout": "2s" }));
    let servers = json!({ "old": hangs(probe.stdio("")), "new": hangs(probe.http("--era stateless").await), "fine": probe.stdio("") });
    let world = World::cluster(json!({ "servers": servers }), 1).await;
    for server in ["old", "new"] {
        let mut call = world.session().await.start_call(&format!("{server}_gate"), probe.gate(server)).await;
        call.next().await;
        assert_eq!(text(&world.bare().call("fine_echo", json!({ "text": "a" })).await), "a");
        assert_eq!(reason(&call.response().await), ("timeout", true));
        probe.saw(1, "cancelled", server).await;
    }
}

#[tokio::test]
async fn a_broken_connection_is_retried_only_where_that_is_safe() {
    let mut probe = Probe::new();
    let server = probe.http("").await;
    let servers = json!({ "a": server, "b": with(server.clone(), json!({ "retry_safe": ["flaky"] })) });
    let world = World::single(json!({ "servers": servers })).await;
    for (tool, times, starts, succeeds) in [
        ("a_flaky", 1, 1, false),
        ("a_flaky_safe", 2, 3, true),
        ("b_flaky", 9, 3, false),
        ("b_flaky_safe", 1, 1, false),
    ] {
        let response = world.bare().call(tool, json!({ "times": times, "tag": tool })).await;
        match succeeds {
            true => assert_eq!(text(&response), "ok"),
            false => assert_eq!(reason(&response), ("outcome_unknown", true)),
        }
        assert_eq!(probe.starts(tool), starts, "{tool}");
    }
}

#[tokio::test]
async fn the_breaker_opens_on_a_run_of_failures_and_closes_after_a_good_trial() {
    let mut probe = Probe::new();
    let world = World::single(serving(with(
        probe.http("").await,
        json!({ "breaker": { "failures": 2, "cooldown": "3s" } }),
    )))
    .await;
    for _ in 0..2 {
        world.bare().call("flaky", json!({ "times": 9 })).await;
    }
    assert_eq!(
        reason(&world.bare().call("echo", json!({ "text": "a", "tag": "spared" })).await),
        ("unavailable", false)
    );
    assert_eq!(
        (probe.starts("spared"), world.gateways[0].metric("mcpq_breaker_open").await.unwrap()),
        (0, 1.)
    );
    until("the breaker to close", async || {
        world.bare().call("echo", json!({ "text": "a" })).await.get("result").is_some()
    })
    .await;
    assert_eq!(world.gateways[0].metric("mcpq_breaker_open").await.unwrap(), 0.);
}

#[tokio::test]
async fn a_server_that_goes_away_is_unavailable_stays_listed_and_comes_back_in_another_era() {
    let (mut probe, port) = (Probe::new(), mcpq_loadtests::rig::free_port());
    let world = World::single(serving(probe.http(&format!("--port {port}")).await)).await;
    probe.processes.clear();
    until("the server to be down", async || world.server("probe").await["state"] == "failing").await;
    assert_eq!(reason(&world.bare().call("count", json!({})).await), ("unavailable", false));
    probe.http(&format!("--port {port} --era stateless")).await;
    until("the server to be up", async || world.server("probe").await["state"] == "ready").await;
    assert_eq!(world.bare().call_json("whoami", json!({})).await["era"], "stateless");
}
