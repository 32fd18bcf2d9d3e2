//! Every request of a session goes to the other gateway than the one before.

use futures_util::future::join_all;

use crate::support::*;

#[tokio::test]
async fn two_hundred_sessions_with_the_same_ids_and_tokens_get_only_their_own_messages() {
    let probe = Probe::new();
    let mut world = World::cluster(serving(probe.stdio("")), 2).await;
    let port = mcpq_loadtests::rig::free_port();
    let servers: String =
        world.gateways.iter().enumerate().map(|(n, it)| format!(" server g{n} {}\n", &it.url[7..])).collect();
    let config = world.rig.folder.path().join("haproxy.cfg");
    let timeouts = " timeout connect 60s\n timeout client 60s\n timeout server 60s\n";
    std::fs::write(
        &config,
        format!("listen mcpq\n mode http\n{timeouts} bind 127.0.0.1:{port}\n balance roundrobin\n{servers}"),
    )
    .unwrap();
    let _haproxy =
        Process::spawn(std::process::Command::new("haproxy").args(["-db", "-n", "1000", "-f"]).arg(config))
            .unwrap();
    until("HAProxy", async || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()).await;

    let sessions = join_all(
        (0..200)
            .map(|_| Client::new(vec![format!("http://127.0.0.1:{port}/mcp")]).initialize(LATEST_HANDSHAKE)),
    )
    .await;
    join_all(sessions.iter().enumerate().map(async |(index, session)| {
        let tag = format!("session {index}");
        let mut messages =
            session.start_call("sleep", json!({ "ms": 300, "steps": 3, "tag": tag })).await.messages().await;
        assert_eq!(text(&messages.pop().unwrap()), tag);
        let expected =
            (1..=3).map(|step| json!({ "progressToken": 1, "progress": step, "total": 3, "message": tag }));
        assert_eq!(
            messages.iter().map(|it| it["params"].clone()).collect::<Vec<_>>(),
            expected.collect::<Vec<_>>()
        );
    }))
    .await;
    assert!(world.redis().figure("connected_clients").await.unwrap() < 30.);
}

#[tokio::test]
async fn an_answer_and_a_cancellation_find_their_call_from_another_gateway() {
    let probe = Probe::new();
    let world = World::cluster(serving(probe.stdio("")), 2).await;
    let (session, stranger) = (world.session().await, world.session().await);

    let mut call = session.on(0).start_call("ask", json!({ "kind": "roots" })).await;
    let question = call.next().await;
    stranger.answer(&question, json!({ "roots": [{ "uri": "file:///theirs" }] })).await;
    session.on(1).answer(&question, json!({ "roots": [{ "uri": "file:///mine" }] })).await;
    assert_eq!(text(&call.response().await), r#"[{"roots":[{"uri":"file:///mine"}]}]"#);

    let (mut mine, mut theirs) = (
        session.on(0).start_call("gate", probe.gate("mine")).await,
        stranger.start_call("gate", probe.gate("theirs")).await,
    );
    tokio::join!(mine.next(), theirs.next());
    assert_eq!(session.on(1).notify("notifications/cancelled", json!({ "requestId": 1 })).await, 202);
    probe.saw(1, "cancelled", "mine").await;
    assert_eq!(mine.messages().await, [] as [Value; 0]);
    probe.open("theirs");
    assert_eq!(text(&theirs.response().await), "theirs");
}

#[tokio::test]
async fn a_deleted_session_is_gone_everywhere_with_its_stream_and_calls() {
    let probe = Probe::new();
    let world = World::cluster(serving(probe.stdio("")), 1).await;
    let session = world.session().await;
    let (stream, mut call) =
        (session.on(0).get().await, session.on(0).start_call("gate", probe.gate("a")).await);
    call.next().await;
    assert_eq!(session.on(1).send("DELETE", "", "").await.status, 200);
    for gateway in [session.on(0), session.on(1)] {
        assert_eq!(gateway.start_call("echo", json!({ "text": "a" })).await.status, 404);
        assert_eq!(gateway.start_call("echo", json!({})).await.status, 404);
        assert_eq!(gateway.start("tools/list", json!({})).await.status, 404);
        assert_eq!([gateway.get().await.status, gateway.send("DELETE", "", "").await.status], [404; 2]);
    }
    assert!(stream.messages().await.is_empty());
    probe.saw(1, "cancelled", "a").await;
}

#[tokio::test]
async fn a_session_is_valid_only_where_it_was_opened() {
    let world = World::single(serving(Probe::new().stdio("--ledger /dev/null"))).await;
    let mut session = world.session().await;
    session.urls = world.at("/servers/probe/mcp").urls;
    assert_eq!(session.start("ping", json!({})).await.status, 404);
}

#[tokio::test]
async fn levels_subscriptions_and_list_changes_hold_across_gateways() {
    let probe = Probe::new();
    let world = World::cluster(serving(probe.stdio("")), 1).await;
    let (session, bystander) = (world.session().await, world.session().await);
    let (mut stream, mut other_stream) = (session.on(0).get().await, bystander.get().await);

    session.on(1).request("logging/setLevel", json!({ "level": "warning" })).await;
    let messages = session.on(0).start_call("log", json!({})).await.messages().await;
    assert_eq!(
        messages.iter().filter_map(|it| it["params"]["level"].as_str()).collect::<Vec<_>>(),
        ["warning", "error"]
    );

    assert_eq!(
        session.on(1).request("resources/subscribe", json!({ "uri": "probe://note" })).await["result"],
        json!({})
    );
    session.call("touch", json!({ "uri": "probe://note" })).await;
    assert_eq!(stream.next().await["params"]["uri"], "probe://note");
    session.on(1).request("resources/unsubscribe", json!({ "uri": "probe://note" })).await;
    session.call("touch", json!({ "uri": "probe://note" })).await;

    session.call("add_tool", json!({ "name": "new" })).await;
    for stream in [&mut stream, &mut other_stream] {
        assert_eq!(stream.next().await["method"], "notifications/tools/list_changed");
    }
    assert!(session.on(1).has_tool("new").await);

    let _newer = session.on(1).get().await;
    assert!(stream.messages().await.is_empty(), "a session's new stream ends its old one");
}

#[tokio::test]
async fn the_legacy_transport_takes_its_posts_on_any_gateway() {
    let probe = Probe::new();
    let world = World::cluster(serving(probe.stdio("")), 1).await;
    let mut stream = world.at("/servers/probe/sse").on(0).get().await;
    let posts = world.at(&String::from_utf8(stream.event().await.unwrap().data).unwrap()).on(1);
    let hello = json!({ "protocolVersion": "2024-11-05", "capabilities": { "roots": {} } });
    assert_eq!(posts.start("initialize", hello).await.status, 202);
    assert_eq!(stream.next().await["result"]["protocolVersion"], "2024-11-05");
    posts.start_call("ask", json!({ "kind": "roots" })).await;
    posts.answer(&stream.next().await, json!({ "roots": [] })).await;
    assert_eq!(text(&stream.next().await), r#"[{"roots":[]}]"#);

    posts.start_call("gate", probe.gate("a")).await;
    stream.next().await;
    drop(stream);
    probe.saw(1, "cancelled", "a").await;
    until("the session to end", async || posts.start("ping", json!({})).await.status == 404).await;
}

#[tokio::test]
async fn a_large_list_comes_whole_and_in_the_same_order_from_every_gateway() {
    let probe = Probe::new();
    let world =
        World::cluster(serving(probe.stdio("--tools 3000 --page-size 500 --quirk cursor-loop")), 1).await;
    let tools = world.bare().on(0).tools().await;
    let extras: Vec<_> = tools.iter().filter(|name| name.starts_with("extra_")).cloned().collect();
    assert_eq!(extras, (0..3000).map(|index| format!("extra_{index:05}")).collect::<Vec<_>>());
    assert_eq!(world.stateless().on(1).tools().await, tools);
}
