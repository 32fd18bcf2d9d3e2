//! What clients and proxies send, and what they need back.

use crate::support::*;

async fn demo(config: Value) -> World {
    let probe = Probe::new();
    World::single(with(serving(probe.stdio("--ledger /dev/null")), config)).await
}

#[tokio::test]
async fn the_answer_has_a_type_that_the_client_accepts() {
    let world = demo(json!({})).await;
    for (accept, expected) in [
        (None, "application/json"),
        (Some("*/*"), "application/json"),
        (Some("application/json"), "application/json"),
        (Some("text/event-stream"), "text/event-stream"),
        (Some("application/json;q=0.9, Text/Event-Stream"), "text/event-stream"),
    ] {
        let client = accept.into_iter().fold(world.bare(), |client, accept| client.header("accept", accept));
        let reply = client.start_call("sleep", json!({ "ms": 1, "steps": 1 })).await;
        assert_eq!(reply.header("content-type").unwrap(), expected, "{accept:?}");
        assert_eq!(text(&reply.response().await), "done");
    }
    assert!(
        world.session().await.start("ping", json!({})).await.body().await.starts_with("event: message\n")
    );
}

#[tokio::test]
async fn malformed_input_gets_its_error_and_any_notification_202() {
    let world = demo(json!({})).await;
    for (body, status, code) in [
        ("{", 400, -32700),
        ("[]", 400, -32600),
        (r#"{"jsonrpc":"1.0","id":1,"method":"ping"}"#, 400, -32600),
        (
            r#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"echo","name":"crash"}}"#,
            400,
            -32600,
        ),
        (r#"{"jsonrpc":"2.0","id":1,"method":"nothing"}"#, 200, -32601),
        (r#"{"jsonrpc":"2.0","id":1,"method":"tools/call"}"#, 200, -32602),
        (
            r#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"echo","arguments":[]}}"#,
            200,
            -32602,
        ),
        (r#"{"jsonrpc":"2.0","id":1,"method":"tools/list","params":{"cursor":"x"}}"#, 200, -32602),
    ] {
        let reply = world.bare().post(body).await;
        assert_eq!(
            (reply.status, reply.response().await["error"]["code"].as_i64()),
            (status, Some(code)),
            "{body}"
        );
    }
    for client in [world.bare(), world.session().await, world.stateless()] {
        assert_eq!(client.notify("notifications/unheard_of", json!({})).await, 202);
    }
    assert_eq!(world.bare().get().await.status, 405);
    assert_eq!(world.at("/servers/nobody/mcp").start("ping", json!({})).await.status, 404);
    assert_eq!(
        world.bare().header("mcp-protocol-version", "1999-01-01").start("ping", json!({})).await.status,
        400
    );
}

#[tokio::test]
async fn bad_arguments_never_reach_the_server_and_are_reported_as_the_revision_wants() {
    let probe = Probe::new();
    let world = World::single(serving(probe.stdio(""))).await;
    let error =
        world.bare().initialize("2025-06-18").await.call("echo", json!({ "tag": 31337 })).await["error"]
            .take();
    assert_eq!(error["code"], -32602);
    let paths: std::collections::BTreeSet<_> = error["data"]["validation_errors"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["path"].to_string())
        .collect();
    assert_eq!(paths, [r#""/tag""#.into(), r#""/text""#.into()].into());
    assert!(
        error["message"].as_str().unwrap().contains("text: ") && !error.to_string().contains("31337"),
        "{error}"
    );
    for client in [world.session().await, world.stateless()] {
        assert_eq!(client.call("echo", json!({})).await["result"]["isError"], true);
    }
    assert_eq!(probe.starts(""), 0);
}

#[tokio::test]
async fn only_2025_03_26_takes_batches() {
    let world = demo(json!({})).await;
    let call = json!({ "jsonrpc": "2.0", "id": "b", "method": "tools/call", "params": { "name": "echo", "arguments": { "text": "x" } } });
    let batch = json!([{ "jsonrpc": "2.0", "id": "a", "method": "ping" }, { "jsonrpc": "2.0", "method": "n" }, call, 7]);
    let ids = |responses: &[Value]| {
        responses.iter().map(|it| it["id"].to_string()).collect::<std::collections::BTreeSet<_>>()
    };
    let expected = ["\"a\"", "\"b\"", "null"].map(String::from).into();
    assert_eq!(
        ids(&world.bare().initialize("2025-03-26").await.post(&batch).await.messages().await),
        expected
    );
    assert_eq!(ids(world.bare().post(&batch).await.next().await.as_array().unwrap()), expected);
    assert_eq!(world.bare().post(json!([batch[1]])).await.status, 202);
    assert_eq!(world.session().await.post(&batch).await.status, 400);
}

#[tokio::test]
async fn a_silent_call_starts_its_stream_early_and_only_2025_11_25_is_primed() {
    let probe = Probe::new();
    let world =
        World::single(with(serving(probe.stdio("")), json!({ "gateway": { "keep_alive": "50ms" } }))).await;
    for (revision, first) in [("2025-11-25", "id: "), ("2025-06-18", ": keep-alive")] {
        let mut reply =
            world.bare().initialize(revision).await.start_call("sleep", json!({ "ms": 50_000 })).await;
        assert_eq!(reply.header("x-accel-buffering").unwrap(), "no");
        assert!(reply.piece().await.starts_with(first));
        assert_eq!(reply.piece().await, ": keep-alive\n\n");
    }
}

#[tokio::test]
async fn foreign_origins_and_hosts_are_refused_and_allowed_origins_get_cors() {
    let world = demo(json!({ "gateway": { "allowed_origins": ["https://*.example.com"], "public_url": "https://mcp.example.org/x" } })).await;
    let from = async |origin| world.bare().header("origin", origin).start("ping", json!({})).await;
    for origin in ["https://evil.test", "null", "http://localhost.evil.test", "https://example.com.evil.test"]
    {
        assert_eq!(from(origin).await.status, 403, "{origin}");
    }
    let (local, allowed) = (from("http://localhost:3000").await, from("https://app.example.com").await);
    assert_eq!((local.status, local.header("access-control-allow-origin")), (200, None));
    assert_eq!(allowed.header("access-control-allow-origin").unwrap(), "https://app.example.com");
    assert!(allowed.header("access-control-expose-headers").unwrap().contains("Mcp-Session-Id"));
    let browser = world
        .bare()
        .header("origin", "https://app.example.com")
        .header("access-control-request-headers", "mcp-name");
    assert_eq!(
        browser.send("OPTIONS", "", "").await.header("access-control-allow-headers").unwrap(),
        "mcp-name"
    );

    for (host, path, status) in
        [("evil.test", "/sse", 403), ("mcp.example.org", "/health", 200), ("evil.test", "/healthz", 200)]
    {
        let mut connection =
            mcpq_loadtests::http::Connection::open(&world.gateways[0].url.parse().unwrap()).await.unwrap();
        assert_eq!(
            connection.send(&format!("GET {path} HTTP/1.1\r\nhost: {host}\r\n\r\n")).await.unwrap(),
            status
        );
    }
}

#[tokio::test]
async fn the_legacy_endpoint_works_from_outside_a_path_prefix() {
    let endpoint =
        async |client: Client| String::from_utf8(client.get().await.event().await.unwrap().data).unwrap();
    let world = demo(json!({ "gateway": { "public_url": "https://example.org/tools/" } })).await;
    assert!(endpoint(world.at("/mcp/sse")).await.starts_with("/tools/mcp/sse?sessionId="));
    let world = demo(json!({})).await;
    assert!(endpoint(world.at("/sse").header("x-forwarded-prefix", "/a")).await.starts_with("/a/sse?"));
    assert!(
        endpoint(world.at("/sse").header("x-forwarded-prefix", "//evil.test")).await.starts_with("/sse?")
    );
    assert_eq!(world.at("/sse").start("initialize", json!({})).await.status, 405);
}
