//! The examples of the Rust interface, as workers behind ordinary gateways.

use std::path::Path;

use crate::support::*;

/// `cargo test` builds the examples beside the binary.
async fn cluster_with(example: &str) -> World {
    let mut world = World::cluster(json!({ "servers": {} }), 0).await;
    let binary = Path::new(MCPQ).with_file_name("examples").join(example);
    let rig = Rig::new(&binary, &json!({ "servers": {} }), world.rig.redis_url.clone()).unwrap();
    world.workers.push(rig.start(&["worker"]).await.unwrap());
    world.gateways[0].await_servers(1, 1).await.unwrap();
    world.rig = rig;
    world
}

#[tokio::test]
async fn a_typed_tool_has_a_schema_and_progress_and_its_panic_costs_one_call() {
    let world = cluster_with("worker").await;
    let client = world.session().await;
    let tool = &client.request("tools/list", json!({})).await["result"]["tools"][0];
    assert_eq!(tool["inputSchema"]["properties"]["cents"]["description"], "How many cents there are.");
    assert_eq!(tool["inputSchema"]["required"], json!(["cents", "people"]));
    assert_eq!(tool["annotations"]["readOnlyHint"], true);

    let panicked = client.call("money_share", json!({ "cents": 1, "people": 0 })).await;
    assert_eq!(reason(&panicked), ("outcome_unknown", true));
    let mut call = client.start_call("money_share", json!({ "cents": 10, "people": 3 })).await;
    assert_eq!(call.next().await["params"]["message"], "counting");
    assert_eq!(text(&call.response().await), "3 each, and 1 left over");
}

#[tokio::test]
async fn questions_resources_prompts_and_notifications_reach_their_handlers() {
    let world = cluster_with("notebook").await;
    let client = world.session().await;
    let note = |text| json!({ "title": "to do", "text": text });
    assert_eq!(
        client.call("notes_write", note("one")).await["result"]["structuredContent"],
        json!({ "notes": 1 })
    );

    let mut call = client.start_call("notes_write", note("two")).await;
    let question = call.next().await;
    assert_eq!(question["params"]["requestedSchema"]["properties"]["replace"]["type"], "boolean");
    client.answer(&question, json!({ "action": "accept", "content": { "replace": true } })).await;
    call.response().await;
    let read = async || client.request("resources/read", json!({ "uri": "notes://note/to%20do" })).await;
    assert_eq!(read().await["result"]["contents"][0]["text"], "two");
    let prompt =
        client.request("prompts/get", json!({ "name": "notes_shorten", "arguments": { "title": "to do" } }));
    assert_eq!(prompt.await["result"]["messages"][0]["content"]["text"], "Shorten this note: two");

    assert_eq!(client.notify("notifications/notes/forget", json!({ "title": "to do" })).await, 202);
    until("the note is gone", async || read().await["error"]["message"] == "no such note").await;
}

#[tokio::test]
async fn a_cancelled_handler_is_dropped() {
    let world = cluster_with("notebook").await;
    let client = world.stateless();
    let waiting = async |count: &str| {
        let read = client.request("resources/read", json!({ "uri": "notes://waiting" })).await;
        read["result"]["contents"][0]["text"] == count
    };
    let call =
        client.begin("tools/call", json!({ "name": "notes_await", "arguments": { "title": "x" } })).await;
    until("the handler waits", async || waiting("1").await).await;
    drop(call);
    until("the handler is gone", async || waiting("0").await).await;
}
