//! The commands, as a person runs them.

use crate::support::*;

#[tokio::test]
async fn with_no_configuration_it_serves_the_demo() {
    let rig = rig(&json!({}), None);
    std::fs::remove_file(rig.config_file()).unwrap();
    let node = rig.start(&[]).await.unwrap();
    let client = Client::new(vec![format!("{}/mcp", node.url)]).initialize(LATEST_HANDSHAKE).await;
    assert_eq!(client.tools().await, ["echo", "slow", "convert_temp"]);
    assert_eq!(text(&client.call("convert_temp", json!({ "value": 25 })).await), "25.0 °C = 77.00 °F");
    assert_eq!(
        text(&client.call("convert_temp", json!({ "value": 32, "unit": "F" })).await),
        "32.0 °F = 0.00 °C"
    );
    assert_eq!(
        client.start_call("slow", json!({ "seconds": 0, "steps": 3 })).await.messages().await.len(),
        4
    );
    assert_eq!(
        client.request("resources/read", json!({ "uri": "demo://greetings/you%20all" })).await["result"]["contents"]
            [0]["text"],
        "Hello, you all!"
    );
    assert!(
        client
            .request("resources/read", json!({ "uri": "demo://about" }))
            .await
            .to_string()
            .contains("demo tools")
    );
    assert!(
        client
            .request("prompts/get", json!({ "name": "greet", "arguments": { "name": "all" } }))
            .await
            .to_string()
            .contains("for all")
    );
    for path in ["/", "/health"] {
        let health = Client::new(vec![format!("{}{path}", node.url)]).get().await.next().await;
        assert_eq!(health, json!({ "service": "mcpq", "rev": env!("CARGO_PKG_VERSION"), "status": "ok" }));
    }
}

#[tokio::test]
async fn check_reports_faults_and_tries_servers() {
    let probe = Probe::new();
    let rig = rig(
        &json!({ "servers": { "good": probe.stdio(""), "bad": { "command": "no-such-program" } } }),
        None,
    );
    assert_eq!(
        finish(rig.command(&["check"])).await,
        (0, "The configuration is valid. Servers: bad, good\n".into(), String::new())
    );
    let (code, output, _) = finish(rig.command(&["check", "--connect"])).await;
    assert!(
        code == 1
            && output.contains("bad: FAILED: cannot start no-such-program")
            && output.contains("good: ok"),
        "{output}"
    );
    rig.configure(&json!({ "limts": {} })).unwrap();
    for command in ["check", "run"] {
        assert_eq!(
            finish(rig.command(&[command])).await,
            (2, String::new(), "mcpq.yaml:2: limts: unknown key; did you mean `limits`?\n".into())
        );
    }
}

#[tokio::test]
async fn mistakes_in_flags_are_named_without_their_secrets() {
    let rig = rig(&json!({}), None);
    for (arguments, cause) in [
        (&["gateway"][..], "needs Redis"),
        (&["worker", "--redis", "redis://me:hunter2@host:port"], "a port must be a number"),
        (&["worker", "--only", "nobody"], "no server named nobody"),
        (&["--config", "missing.yaml"], "missing.yaml: cannot be read"),
    ] {
        let (code, _, errors) = finish(rig.command(arguments)).await;
        assert!(code == 2 && errors.contains(cause) && !errors.contains("hunter2"), "{errors}");
    }
}

#[tokio::test]
async fn status_shows_the_cluster_as_a_table_or_as_json() {
    let probe = Probe::new();
    let world = World::cluster(serving(probe.stdio("")), 2).await;
    let status = wait_for("both gateways", async || {
        Some(serde_json::from_str::<Value>(&world.mcpq(&["status", "--json"]).await.1).unwrap())
            .filter(|it| it["gateways"][1].is_object())
    });
    let status = status.await;
    assert_eq!(
        (&status["workers"][1]["version"], &status["servers"][0]["slots"]),
        (&json!(env!("CARGO_PKG_VERSION")), &json!(512))
    );
    let (code, table, _) = world.mcpq(&["status", "--admin-url", &world.gateways[0].admin]).await;
    assert_eq!(
        (code, table.lines().last().unwrap().split_whitespace().take(3).collect()),
        (0, vec!["probe", "ready", "2/2"])
    );
}
