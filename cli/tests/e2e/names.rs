//! Many servers behind one URL.

use crate::support::*;

#[tokio::test]
async fn awkward_and_clashing_names_are_valid_stable_and_reach_their_tool() {
    let (probe, long) = (Probe::new(), "x".repeat(80));
    let servers = json!({ "a": probe.stdio(&format!("--tool b_c --tool dot.ted --tool {long}")), "a_b": probe.stdio("--tool c") });
    let world = World::cluster(json!({ "servers": servers }), 1).await;
    let tools = world.bare().on(0).tools().await;
    assert_eq!(world.bare().on(1).tools().await, tools);
    assert!(
        tools
            .iter()
            .all(|name| name.len() <= 64
                && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c)))
    );
    for (start, own) in [("a_b_c", "b_c"), ("a_b_c_", "c"), ("a_dot_ted_", "dot.ted"), ("a_xxx", &long)] {
        let name = tools
            .iter()
            .find(|name| name.starts_with(start) && name.starts_with("a_b_c_") == (own == "c"))
            .unwrap();
        assert_eq!(text(&world.bare().call(name, json!({})).await), own);
    }
    assert!(world.gateways[0].process.output().contains(r#"name="a_b_c" kept_by=a loser=a_b"#));
}

#[tokio::test]
async fn prompts_resources_and_completions_are_routed_under_their_own_names() {
    let probe = Probe::new();
    let world = World::single(json!({ "servers": { "my probe": probe.stdio("") } })).await;
    let client = world.session().await;
    let prompt = client
        .request("prompts/get", json!({ "name": "my_probe_greet", "arguments": { "name": "you" } }))
        .await;
    assert_eq!(prompt["result"]["messages"][0]["content"]["text"], "Hello, you");
    for uri in ["ui://widget", "probe://items/7"] {
        assert_eq!(
            client.request("resources/read", json!({ "uri": uri })).await["result"]["contents"][0]["uri"],
            uri
        );
    }
    let reference = json!({ "ref": { "type": "ref/prompt", "name": "my_probe_greet" }, "argument": { "name": "name", "value": "y" } });
    assert_eq!(
        client.request("completion/complete", reference).await["result"]["completion"]["values"],
        json!(["greet:y"])
    );
    assert_eq!(client.greeting["instructions"], "# my_probe\n\nProbe server.");
    assert!(world.at("/servers/my%20probe/mcp").has_tool("echo").await);
}

#[tokio::test]
async fn a_toolset_serves_only_its_selection() {
    let probe = Probe::new();
    let world = World::single(with(
        serving(probe.stdio("")),
        json!({ "toolsets": { "few": { "tools": ["sleep*", "echo"] } } }),
    ))
    .await;
    let few = world.at("/toolsets/few/mcp");
    assert_eq!(few.tools().await, ["echo", "sleep", "sleep_safe"]);
    assert_eq!(few.call("whoami", json!({})).await["error"]["code"], -32602);
    assert_eq!(
        few.request("resources/read", json!({ "uri": "probe://note" })).await["error"]["code"],
        -32002
    );
}
