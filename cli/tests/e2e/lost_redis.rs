//! Redis connections that break, and a Redis that is down, full or empty.

use crate::support::*;

#[tokio::test]
async fn calls_get_their_results_once_through_cut_silent_and_half_dead_connections() {
    let (probe, redis) = (Probe::new(), Redis::start().await.unwrap());
    let proxy = Proxy::to(redis.port).await.unwrap();
    let world = World::on(
        rig(&serving(probe.stdio("")), Some(format!("redis://127.0.0.1:{}", proxy.port))),
        redis,
        1,
    )
    .await;
    let session = world.session().await;
    for (tag, fault) in [
        ("cut", Proxy::cut as fn(&Proxy)),
        ("black hole", Proxy::black_hole),
        ("no replies", Proxy::swallow_replies),
    ] {
        let mut running = session.start_call("gate", probe.gate(tag)).await;
        running.next().await;
        fault(&proxy);
        probe.open(tag);
        let new = session.call("sleep", json!({ "ms": 0, "tag": format!("after {tag}") })).await;
        assert_eq!((text(&running.response().await), text(&new)), (tag, &*format!("after {tag}")));
        assert_eq!((probe.starts(tag), probe.starts(text(&new))), (1, 1));
        for node in world.gateways.iter().chain(&world.workers) {
            node.await_readiness(true).await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_frozen_redis_costs_live_workers_none_of_their_calls() {
    let probe = Probe::new();
    let mut world = World::cluster(serving(probe.stdio("")), 2).await;
    let mut running = world.session().await.start_call("gate", probe.gate("a")).await;
    running.next().await;
    world.redis().process.signal(Signal::STOP);
    // Past the lease.
    tokio::time::sleep(std::time::Duration::from_secs(8)).await;
    world.redis().process.signal(Signal::CONT);
    until("calls to work", async || {
        world.bare().call("echo", json!({ "text": "a" })).await.get("result").is_some()
    })
    .await;
    probe.open("a");
    assert_eq!(text(&running.response().await), "a");
}

#[tokio::test]
async fn with_redis_down_calls_are_refused_and_when_it_is_back_empty_all_rebuilds() {
    let probe = Probe::new();
    let mut world = World::cluster(serving(probe.stdio("")), 1).await;
    let session = world.session().await;
    let mut running = session.start_call("gate", probe.gate("a")).await;
    running.next().await;
    world.bare().on(0).tools().await;
    world.redis().process.signal(Signal::KILL);
    for node in world.gateways.iter().chain(&world.workers) {
        node.await_readiness(false).await.unwrap();
    }
    assert_eq!(reason(&world.bare().call("echo", json!({ "text": "a" })).await), ("unavailable", false));
    assert_eq!([world.at("/healthz").get().await.status, world.at("/readyz").get().await.status], [200, 503]);
    assert!(world.bare().has_tool("echo").await);

    *world.redis() = Redis::start_on(world.redis().port).await.unwrap();
    assert_eq!(reason(&running.response().await), ("outcome_unknown", true));
    world.gateways[0].await_readiness(true).await.unwrap();
    assert_eq!(text(&world.bare().call("echo", json!({ "text": "back" })).await), "back");
    assert_eq!((session.on(0).start("ping", json!({})).await.status, probe.starts("a")), (404, 1));
}

#[tokio::test]
async fn gateways_restore_a_flushed_catalog_with_no_worker_running() {
    let probe = Probe::new();
    let mut world = World::cluster(serving(probe.stdio("")), 1).await;
    world.bare().tools().await;
    world.workers.clear();
    world.redis().command("FLUSHALL").await.unwrap();
    world.gateways.insert(0, world.rig.start(&["gateway"]).await.unwrap());
    until("the catalog", async || world.bare().has_tool("echo").await).await;
}

#[tokio::test]
async fn a_vanished_group_and_flushed_scripts_are_made_again_and_nothing_runs_twice() {
    let probe = Probe::new();
    let mut world = World::cluster(serving(probe.stdio("")), 1).await;
    let mut running = world.session().await.start_call("gate", probe.gate("a")).await;
    running.next().await;
    world.redis().command("SCRIPT FLUSH").await.unwrap();
    assert_eq!(world.redis().command("XGROUP DESTROY mcpq:{0}:queue:probe:0 workers").await.unwrap(), "1");
    assert_eq!(reason(&running.response().await), ("outcome_unknown", true));
    assert_eq!(text(&world.bare().call("sleep", json!({ "ms": 0, "tag": "b" })).await), "b");
    assert_eq!(probe.starts(""), 2);
}

#[tokio::test]
async fn out_of_memory_refuses_new_calls_and_still_delivers_running_ones() {
    let probe = Probe::new();
    let mut world = World::cluster(serving(probe.stdio("")), 1).await;
    let mut running = world.session().await.start_call("gate", probe.gate("a")).await;
    running.next().await;
    world.redis().command("CONFIG SET maxmemory 1").await.unwrap();
    assert_eq!(reason(&world.bare().call("echo", json!({ "text": "a" })).await), ("unavailable", false));
    world.gateways[0].await_readiness(false).await.unwrap();
    probe.open("a");
    assert_eq!(text(&running.response().await), "a");
    world.redis().command("CONFIG SET maxmemory 0").await.unwrap();
    world.gateways[0].await_readiness(true).await.unwrap();
    assert_eq!(text(&world.bare().call("echo", json!({ "text": "b" })).await), "b");
}

#[tokio::test]
async fn processes_may_start_before_redis() {
    let (probe, port) = (Probe::new(), mcpq_loadtests::rig::free_port());
    let rig = rig(&serving(probe.stdio("")), Some(format!("redis://127.0.0.1:{port}")));
    let (gateway, worker) = (rig.launch(&["gateway"]).await.unwrap(), rig.launch(&["worker"]).await.unwrap());
    let client = Client::new(vec![format!("{}/mcp", gateway.url)]);
    worker.await_readiness(false).await.unwrap();
    assert_eq!(reason(&client.request("tools/list", json!({})).await), ("unavailable", false));
    let _redis = Redis::start_on(port).await.unwrap();
    gateway.await_readiness(true).await.unwrap();
    gateway.await_servers(1, 1).await.unwrap();
    assert_eq!(text(&client.call("echo", json!({ "text": "a" })).await), "a");
}
