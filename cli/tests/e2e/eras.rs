//! Callers and servers of different eras.

use crate::support::*;

fn retry(arguments: &Value, parked: &Value, answer: Value) -> Value {
    let key = parked["result"]["inputRequests"].as_object().unwrap().keys().next().unwrap();
    json!({ "name": "ask", "arguments": arguments, "requestState": parked["result"]["requestState"], "inputResponses": { key: answer } })
}

#[tokio::test]
async fn a_parked_call_resumes_on_any_gateway_once_and_only_for_its_own_request() {
    let probe = Probe::new();
    let mut world = World::cluster(serving(probe.stdio("")), 2).await;
    let (client, arguments) = (world.stateless(), json!({ "kind": "roots", "rounds": 2, "tag": "a" }));
    let roots = |name: &str| json!({ "roots": [{ "uri": name }] });
    let first = client.on(0).call("ask", arguments.clone()).await;
    assert_eq!(first["result"]["resultType"], "input_required");
    world.gateways[0].process.signal(Signal::KILL);
    let client = client.on(1);

    let good = retry(&arguments, &first, roots("one"));
    let forged = format!("{}0", good["requestState"].as_str().unwrap());
    for bad in [
        json!({ "arguments": { "kind": "roots" } }),
        json!({ "name": "echo" }),
        json!({ "requestState": forged }),
        json!({ "requestState": "x" }),
    ] {
        assert_eq!(client.request("tools/call", with(good.clone(), bad)).await["error"]["code"], -32602);
    }
    assert_eq!(
        client.request("tools/call", with(good.clone(), json!({ "inputResponses": {} }))).await,
        first,
        "it asks again"
    );
    let second = client.request("tools/call", good.clone()).await;
    assert_eq!(client.request("tools/call", good).await["error"]["code"], -32602, "the state is spent");
    let done = client.request("tools/call", retry(&arguments, &second, roots("two"))).await;
    assert_eq!(serde_json::from_str::<Value>(text(&done)).unwrap(), json!([roots("one"), roots("two")]));
    assert_eq!((&done["result"]["resultType"], probe.starts("")), (&json!("complete"), 1));
}

#[tokio::test]
async fn a_retry_that_declares_less_is_told_so_and_its_call_is_cancelled() {
    for (tag, capabilities) in [("none", json!({})), ("other", json!({ "sampling": {} }))] {
        let probe = Probe::new();
        let world = World::single(serving(probe.stdio(""))).await;
        let arguments = json!({ "kind": "roots", "rounds": 2, "tag": tag });
        let parked = world.stateless().call("ask", arguments.clone()).await;
        let modest = world.bare().declaring(capabilities).stateless();
        let response = modest.request("tools/call", retry(&arguments, &parked, json!({ "roots": [] }))).await;
        assert_eq!(response["error"]["code"], -32021);
        probe.saw(1, "cancelled", tag).await;
    }
}

#[tokio::test]
async fn an_abandoned_parked_call_is_cancelled_and_its_state_expires() {
    let probe = Probe::new();
    let world = World::single(serving(with(probe.stdio(""), json!({ "timeout": "2s" })))).await;
    let (client, arguments) = (world.stateless(), json!({ "kind": "roots", "tag": "a" }));
    let parked = client.call("ask", arguments.clone()).await;
    probe.saw(1, "cancelled", "a").await;
    let unanswered = with(retry(&arguments, &parked, json!({})), json!({ "inputResponses": {} }));
    until("the state to expire", async || {
        client.request("tools/call", unanswered.clone()).await["error"]["code"] == -32602
    })
    .await;
}

#[tokio::test]
async fn rounds_of_a_stateless_server_become_questions_within_a_bound() {
    let probe = Probe::new();
    let world = World::single(serving(probe.stdio("--era stateless"))).await;
    let session = world.session().await;
    for (rounds, asked) in [(3, 3), (1000, 64)] {
        let mut call = session.start_call("ask", json!({ "kind": "elicitation", "rounds": rounds })).await;
        for _ in 0..asked {
            session.answer(&call.next().await, json!({ "action": "decline" })).await;
        }
        let response = call.response().await;
        match rounds == asked {
            true => assert_eq!(text(&response).matches("decline").count(), 3),
            false => assert_eq!(reason(&response), ("too_large", true)),
        }
    }
}

#[tokio::test]
async fn a_client_is_never_asked_for_what_it_did_not_declare() {
    let probe = Probe::new();
    let world = World::single(
        json!({ "servers": { "old": probe.stdio(""), "new": probe.stdio("--era stateless") } }),
    )
    .await;
    let modest = || world.bare().declaring(json!({ "roots": {} }));
    for client in [modest().initialize(LATEST_HANDSHAKE).await, modest().stateless(), world.bare()] {
        let old = client.start_call("old_ask", json!({ "kind": "sampling" })).await.messages().await;
        assert!(old.len() == 1 && old[0]["result"]["isError"] == true, "{old:?}");
        assert_eq!(client.call("new_ask", json!({ "kind": "sampling" })).await["error"]["code"], -32021);
    }
}

#[tokio::test]
async fn a_server_of_both_eras_is_spoken_to_in_the_callers() {
    let mut probe = Probe::new();
    let world = World::single(
        json!({ "servers": { "a": with(probe.stdio("--era both"), json!({ "era": "both" })), "b": probe.http("--era both").await } }),
    )
    .await;
    for tool in ["a_whoami", "b_whoami"] {
        assert_eq!(world.session().await.call_json(tool, json!({})).await["era"], "handshake");
        assert_eq!(world.stateless().call_json(tool, json!({})).await["era"], "stateless");
    }
}

#[tokio::test]
async fn results_errors_logs_and_content_are_fitted_to_the_callers_revision() {
    let probe = Probe::new();
    let world = World::single(json!({ "servers": { "old": probe.stdio(""), "new": probe.stdio("--era stateless --quirk no-result-type") } })).await;
    for server in ["old", "new"] {
        let at = || world.at(&format!("/servers/{server}/mcp"));
        let (stateless, oldest) = (at().stateless(), at().initialize("2024-11-05").await);
        let read =
            stateless.request("resources/read", json!({ "uri": "probe://note" })).await["result"].take();
        assert_eq!(
            [&read["resultType"], &read["ttlMs"], &read["cacheScope"]],
            [&json!("complete"), &json!(0), &json!("private")]
        );
        assert_eq!(
            stateless.request("resources/read", json!({ "uri": "a://b" })).await["error"]["code"],
            -32602
        );
        assert_eq!(
            oldest.request("resources/read", json!({ "uri": "a://b" })).await["error"]["code"],
            -32002
        );

        let content = oldest.call("media", json!({})).await["result"]["content"].take();
        assert_eq!(
            content.as_array().unwrap().iter().map(|it| &it["type"]).collect::<Vec<_>>(),
            ["resource", "text", "text"]
        );

        assert_eq!(stateless.start_call("log", json!({})).await.messages().await.len(), 1);
        let with_level = json!({ "name": "log", "_meta": { "io.modelcontextprotocol/logLevel": "warning" } });
        assert_eq!(stateless.start("tools/call", with_level).await.messages().await.len(), 3);
        assert_eq!(oldest.start_call("log", json!({})).await.messages().await.len(), 5);
    }
}

#[tokio::test]
async fn listening_works_whatever_the_servers_era_or_framing() {
    for flags in ["", "--era stateless", "--era stateless --quirk listen-ndjson"] {
        let mut probe = Probe::new();
        let world = World::single(serving(probe.http(flags).await)).await;
        let (client, filter) = (
            world.stateless(),
            json!({ "toolsListChanged": true, "resourceSubscriptions": ["probe://note"] }),
        );
        let mut stream = client.start("subscriptions/listen", json!({ "notifications": filter })).await;
        assert_eq!(stream.next().await["params"]["notifications"], filter);
        probe.saw(1, "subscribe", "").await;
        client.call("touch", json!({ "uri": "probe://note" })).await;
        assert_eq!(
            stream.next().await["params"],
            json!({ "uri": "probe://note", "_meta": { "io.modelcontextprotocol/subscriptionId": 1 } })
        );
        client.call("add_tool", json!({ "name": "new" })).await;
        while stream.next().await["method"] != "notifications/tools/list_changed" {}
    }
}

#[tokio::test]
async fn a_mirrored_parameter_is_checked_coming_in_and_built_going_out() {
    let mut probe = Probe::new();
    let world = World::single(serving(probe.http("--era stateless").await)).await;
    let region = json!({ "region": "é" });
    assert_eq!(text(&world.session().await.call("region", region.clone()).await), "=?base64?w6k=?=");
    assert_eq!(
        text(
            &world
                .stateless()
                .header("mcp-param-region", "=?base64?w6k=?=")
                .call("region", region.clone())
                .await
        ),
        "=?base64?w6k=?="
    );
    for client in [world.stateless(), world.stateless().header("mcp-param-region", "e")] {
        let reply = client.start_call("region", region.clone()).await;
        assert_eq!((reply.status, reply.response().await["error"]["code"].as_i64()), (400, Some(-32020)));
    }
}

#[tokio::test]
async fn closing_the_stream_cancels_in_the_stateless_era_only() {
    let probe = Probe::new();
    let world = World::cluster(serving(probe.stdio("")), 1).await;
    for (client, tag) in [(world.session().await, "kept"), (world.stateless(), "dropped")] {
        client.start_call("gate", probe.gate(tag)).await.next().await;
    }
    probe.saw(1, "cancelled", "dropped").await;
    probe.open("kept");
    probe.saw(1, "finish", "kept").await;
}
