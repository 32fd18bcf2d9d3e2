//! Configuration that changes under a running cluster.

use crate::support::*;

#[tokio::test]
async fn a_changed_file_adds_and_removes_servers_and_leaves_the_others_running() {
    let probe = Probe::new();
    let world =
        World::cluster(json!({ "servers": { "kept": probe.stdio(""), "old": probe.stdio("") } }), 1).await;
    let session = world.session().await;
    let (child, mut stream) =
        (session.call_json("kept_whoami", json!({})).await["pid"].take(), session.get().await);
    let mut running = session.start_call("old_gate", probe.gate("a")).await;
    running.next().await;

    let limits = json!([{ "per": "global", "rate": "1/h", "tools": ["new_*"] }]);
    world
        .rig
        .configure(
            &json!({ "servers": { "kept": probe.stdio(""), "new": probe.stdio("") }, "rate_limits": limits }),
        )
        .unwrap();
    while stream.next().await["method"] != "notifications/tools/list_changed" {}
    until("the new list", async || session.has_tool("new_echo").await && !session.has_tool("old_echo").await)
        .await;
    until("the new limit", async || session.start_call("new_count", json!({})).await.status == 429).await;
    assert_eq!(session.call_json("kept_whoami", json!({})).await["pid"], child);
    probe.open("a");
    assert_eq!(text(&running.response().await), "a");
}

#[tokio::test]
async fn a_faulty_file_leaves_the_old_settings_in_force_and_says_so() {
    let probe = Probe::new();
    let mut world = World::single(serving(probe.stdio(""))).await;
    world.rig.configure(&json!({ "servers": { "probe": { "comand": "x" } } })).unwrap();
    world.gateways[0].process.line_after("the previous settings stay in force").await.unwrap();
    assert_eq!(text(&world.bare().call("echo", json!({ "text": "a" })).await), "a");
    assert_eq!(world.gateways[0].metric("mcpq_config_valid").await.unwrap(), 0.);
    until("the status", async || {
        world.gateways[0].status().await.unwrap()["workers"][0]["last_error"]
            .to_string()
            .contains("mcpq.yaml:3")
    })
    .await;
}

#[tokio::test]
async fn a_symlink_swap_and_sighup_both_reload() {
    let probe = Probe::new();
    let rig = rig(&json!({}), None);
    let at = |name: &str| rig.folder.path().join(name);
    for version in ["one", "two"] {
        std::fs::create_dir(at(version)).unwrap();
        std::fs::write(
            at(version).join("file"),
            json!({ "servers": { version: probe.stdio("") } }).to_string(),
        )
        .unwrap();
        std::os::unix::fs::symlink(version, at(&format!("to-{version}"))).unwrap();
    }
    std::fs::rename(at("to-one"), at("..data")).unwrap();
    std::fs::remove_file(rig.config_file()).unwrap();
    std::os::unix::fs::symlink("..data/file", rig.config_file()).unwrap();
    let (next, current) = (at("to-two"), at("..data"));
    let mut world = World::launch(rig).await;
    until("the first version", async || world.bare().has_tool("one_echo").await).await;
    std::fs::rename(next, current).unwrap();
    until("the second version", async || world.bare().has_tool("two_echo").await).await;
    world.gateways[0].process.signal(Signal::HUP);
    until("a second reload", async || {
        world.gateways[0].metric("mcpq_config_reloads_total").await.unwrap() == 2.
    })
    .await;
}

#[tokio::test]
async fn the_catalog_does_not_flap_while_two_versions_share_a_queue() {
    let probe = Probe::new();
    let mut world = World::cluster(serving(probe.stdio("")), 1).await;
    let mut stream = world.session().await.get().await;
    let newer = rig(&serving(probe.stdio("--tool added")), world.rig.redis_url.clone());
    let mut new_worker = newer.start(&["worker"]).await.unwrap();
    assert_eq!(stream.next().await["method"], "notifications/tools/list_changed");

    // Another worker of the old version starts, and all of them go through several rounds of publishing.
    world.add_worker().await;
    world.await_servers(3).await;
    assert!(tokio::time::timeout(std::time::Duration::from_secs(5), stream.next()).await.is_err());
    assert!(world.bare().has_tool("added").await);

    new_worker.process.signal(Signal::TERM);
    until("the rollback", async || !world.bare().has_tool("added").await).await;
}

#[tokio::test]
async fn workers_with_parts_of_one_file_leave_each_others_servers_listed() {
    let probe = Probe::new();
    let mut world =
        World::cluster(json!({ "servers": { "a": probe.stdio(""), "b": probe.stdio("") } }), 1).await;
    world.workers[0].process.signal(Signal::TERM);
    world.workers[0].process.exit().await.unwrap();
    let _part = world.rig.start(&["worker", "--only", "a"]).await.unwrap();
    assert_eq!(text(&world.bare().call("a_echo", json!({ "text": "a" })).await), "a");
    assert_eq!(
        (world.bare().has_tool("b_echo").await, &world.server("b").await["state"]),
        (true, &json!("no workers"))
    );
}
