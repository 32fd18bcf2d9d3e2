//! Child processes, and how they misbehave.

use crate::support::*;

#[tokio::test]
async fn banners_floods_of_stderr_and_huge_lines_do_no_harm() {
    let probe = Probe::new();
    let world = World::cluster(
        with(serving(probe.stdio("--quirk banner")), json!({ "limits": { "max_result": "12MB" } })),
        1,
    )
    .await;
    let client = world.bare();
    assert_eq!(text(&client.call("stderr", json!({ "bytes": 2_000_000 })).await), "done");
    assert_eq!(text(&client.call("big", json!({ "bytes": 10_000_000 })).await).len(), 10_000_000);
    assert_eq!(reason(&client.call("big", json!({ "bytes": 13_000_000 })).await), ("too_large", true));
    assert_eq!(text(&client.call("echo", json!({ "text": "still here" })).await), "still here");
    let log = world.workers[0].process.output();
    assert!(log.contains("stdout server=probe") && log.contains("stderr server=probe"));
}

#[tokio::test]
async fn a_child_gets_its_own_variables_and_not_the_workers() {
    let probe = Probe::new();
    let mut rig = rig(&serving(with(probe.stdio(""), json!({ "env": { "MINE": "${PASSED}" } }))), None);
    rig.env = vec![("PASSED".into(), "yes".into()), ("WORKER_SECRET".into(), "no".into())];
    let world = World::launch(rig).await;
    world.await_servers(1).await;
    let env = world.bare().call_json("whoami", json!({})).await["env"].take();
    assert_eq!((&env["MINE"], env["PATH"].is_string()), (&json!("yes"), true));
    assert!(["PASSED", "WORKER_SECRET", "MCPQ_REDIS"].iter().all(|name| env.get(name).is_none()), "{env}");
}

#[tokio::test]
async fn stopping_ends_the_whole_process_group_of_a_stubborn_child() {
    let probe = Probe::new();
    let mut world = World::single(serving(probe.stdio("--quirk grandchild --quirk ignore-sigterm"))).await;
    let processes = [probe.entries("boot", ""), probe.entries("grandchild", "")].concat();
    assert!(processes.len() == 2 && processes.iter().all(|it| is_alive(&it["pid"])));
    world.gateways[0].process.signal(Signal::TERM);
    assert!(world.gateways[0].process.exit().await.unwrap().success());
    until("the group to end", async || !processes.iter().any(|it| is_alive(&it["pid"]))).await;
}

#[tokio::test]
async fn a_child_that_exits_ends_its_calls_shows_in_the_status_and_is_restarted() {
    let probe = Probe::new();
    let world = World::single(serving(probe.stdio(""))).await;
    let mut bystander = world.session().await.start_call("gate", probe.gate("a")).await;
    bystander.next().await;
    assert_eq!(reason(&world.bare().call("crash", json!({})).await), ("outcome_unknown", true));
    assert_eq!(reason(&bystander.response().await), ("outcome_unknown", true));
    assert_eq!(text(&world.bare().call("echo", json!({ "text": "back" })).await), "back");
    until("the cause", async || {
        world.server("probe").await["last_error"].as_str().is_some_and(|it| it.contains("exit status: 1"))
    })
    .await;
    assert_eq!(
        (probe.starts("a"), world.gateways[0].metric("mcpq_child_restarts_total").await.unwrap()),
        (1, 1.)
    );
}

#[tokio::test]
async fn a_slow_start_has_its_own_deadline_and_holds_up_no_other_server() {
    let probe = Probe::new();
    let servers = json!({
        "cold": with(probe.stdio("--era both --quirk slow-start=3000"), json!({ "timeout": "1s" })),
        "stuck": with(probe.stdio("--quirk slow-start=50000"), json!({ "startup_timeout": "200ms" })),
        "typo": { "command": "no-such-program" },
        "down": { "url": format!("http://127.0.0.1:{}/mcp?key=hunter2", mcpq_loadtests::rig::free_port()) },
        "fine": probe.stdio(""),
    });
    let world = World::launch(rig(&json!({ "servers": servers }), None)).await;
    for tool in ["fine_echo", "cold_echo"] {
        until(tool, async || world.bare().has_tool(tool).await).await;
    }
    for (server, cause) in
        [("stuck", "startup_timeout"), ("typo", "cannot start no-such-program"), ("down", "cannot connect")]
    {
        let row = world.server(server).await;
        assert!(row["state"] == "failing" && row["last_error"].as_str().unwrap().contains(cause), "{row}");
    }
    assert!(!world.gateways[0].process.output().contains("hunter2"));
}

#[tokio::test]
async fn a_question_or_log_line_that_could_be_for_two_callers_reaches_neither() {
    let probe = Probe::new();
    let world = World::single(serving(probe.stdio(""))).await;
    let mut other = world.session().await.start_call("gate", probe.gate("a")).await;
    other.next().await;
    let session = world.session().await;
    let refused = session.start_call("ask", json!({ "kind": "sampling" })).await.messages().await;
    assert!(refused.len() == 1 && refused[0].to_string().contains("isolation"), "{refused:?}");
    assert_eq!(session.start_call("log", json!({})).await.messages().await.len(), 1);
    probe.open("a");
    assert!(
        other
            .messages()
            .await
            .iter()
            .all(|it| it["method"].is_null() || it["method"] == "notifications/progress")
    );
}

#[tokio::test]
async fn a_pool_spreads_calls_over_its_children() {
    let probe = Probe::new();
    let world = World::single(serving(with(probe.stdio(""), json!({ "pool": 3 })))).await;
    let mut children = std::collections::HashSet::new();
    until("three children", async || {
        children.insert(world.bare().call_json("whoami", json!({})).await["pid"].to_string());
        children.len() == 3
    })
    .await;
}
