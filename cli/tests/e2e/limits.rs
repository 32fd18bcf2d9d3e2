//! Past a limit comes a quick refusal, and the process carries on.

use mcpq_loadtests::http::Connection;

use crate::support::*;

async fn limited(probe: &Probe, limits: Value) -> World {
    World::single(with(serving(probe.stdio("")), json!({ "limits": limits }))).await
}

#[tokio::test]
async fn concurrency_and_max_queue_hold_and_the_excess_is_overloaded() {
    let probe = Probe::new();
    let world =
        World::cluster(serving(with(probe.stdio(""), json!({ "concurrency": 2, "max_queue": 3 }))), 1).await;
    let (session, mut admitted) = (world.session().await, Vec::new());
    for count in 1..=5 {
        admitted.push(session.start_call("gate", probe.gate("a")).await);
        probe.saw(count.min(2), "start", "a").await;
    }
    assert_eq!(reason(&session.call("gate", probe.gate("a")).await), ("overloaded", false));
    assert_eq!(probe.starts("a"), 2);
    probe.open("a");
    for call in admitted {
        assert_eq!(text(&call.response().await), "a");
    }
}

#[tokio::test]
async fn a_client_that_stops_reading_costs_bounded_memory_and_still_gets_its_result() {
    let probe = Probe::new();
    let world = World::single(serving(probe.stdio(""))).await;
    let stalled =
        world.stateless().start_call("flood", json!({ "count": 1500, "bytes": 100_000, "tag": "a" })).await;
    assert_eq!(text(&world.bare().call("echo", json!({ "text": "a" })).await), "a");
    probe.saw(1, "finish", "a").await;
    let messages = stalled.messages().await;
    assert!(messages.len() < 500, "{} events of 100 KB were kept", messages.len());
    assert_eq!(text(messages.last().unwrap()), "done");
}

#[tokio::test]
async fn oversized_deep_and_long_requests_get_413() {
    let probe = Probe::new();
    let world = limited(&probe, json!({ "max_body": "1KB", "max_depth": 10, "max_batch": 2 })).await;
    let chunked = format!("transfer-encoding: chunked\r\n\r\n7d0\r\n{}\r\n", " ".repeat(2000));
    for rest in ["content-length: 1000000000\r\n\r\n", &chunked] {
        let mut connection = Connection::open(&world.gateways[0].url.parse().unwrap()).await.unwrap();
        assert_eq!(
            connection.send(&format!("POST /mcp HTTP/1.1\r\nhost: localhost\r\n{rest}")).await.unwrap(),
            413
        );
    }
    for body in [format!("{}{}", "[".repeat(11), "]".repeat(11)), "[1,2,3]".into()] {
        let reply = world.bare().post(body).await;
        assert_eq!((reply.status, reason(&reply.response().await)), (413, ("too_large", false)));
    }
    assert_eq!(text(&world.bare().call("echo", json!({ "text": "a" })).await), "a");
}

#[tokio::test]
async fn slow_headers_and_bodies_are_cut_off() {
    let probe = Probe::new();
    let world = limited(&probe, json!({ "header_timeout": "1s", "body_timeout": "200ms" })).await;
    for (request, expected) in
        [("POST /mcp HTTP/1.1\r\nhos", None), ("POST /mcp HTTP/1.1\r\ncontent-length: 9\r\n\r\n{", Some(408))]
    {
        let mut connection = Connection::open(&world.gateways[0].url.parse().unwrap()).await.unwrap();
        let status =
            tokio::time::timeout(mcpq_loadtests::rig::PATIENCE, connection.send(request)).await.unwrap();
        assert_eq!(status.ok(), expected);
    }
}

#[tokio::test]
async fn sessions_streams_subscriptions_and_calls_per_caller_are_capped() {
    let probe = Probe::new();
    let world = limited(
        &probe,
        json!({ "max_sessions": 2, "max_streams": 1, "max_calls_per_caller": 1, "max_subscriptions": 1 }),
    )
    .await;
    let (first, second) = (world.session().await, world.session().await);
    assert_eq!(
        reason(&world.bare().request("initialize", json!({ "protocolVersion": LATEST_HANDSHAKE })).await).0,
        "overloaded"
    );
    let _stream = first.get().await;
    assert_eq!(second.get().await.status, 503);
    first.request("resources/subscribe", json!({ "uri": "probe://items/1" })).await;
    assert_eq!(
        reason(&first.request("resources/subscribe", json!({ "uri": "probe://items/2" })).await).0,
        "too_large"
    );
    let _running = first.start_call("gate", probe.gate("a")).await;
    assert_eq!(reason(&first.call("echo", json!({ "text": "a" })).await), ("overloaded", false));
    assert_eq!(text(&second.call("echo", json!({ "text": "a" })).await), "a");
}

async fn statuses(client: &Client, tool: &str, count: usize) -> Vec<u16> {
    let mut statuses = Vec::new();
    for _ in 0..count {
        statuses.push(client.start_call(tool, json!({})).await.status);
    }
    statuses
}

#[tokio::test]
async fn a_rate_limit_counts_its_own_tools_for_each_session_on_every_route() {
    let probe = Probe::new();
    let limits = json!([{ "per": "session", "rate": "2/h", "tools": ["a_co*"] }]);
    let world =
        World::cluster(json!({ "servers": { "a": probe.stdio("") }, "rate_limits": limits }), 1).await;
    let (first, second) =
        (world.session().await, world.at("/servers/a/mcp").initialize(LATEST_HANDSHAKE).await);
    assert_eq!(statuses(&first, "a_count", 3).await, [200, 200, 429]);
    assert_eq!(statuses(&first, "a_whoami", 3).await, [200; 3]);
    assert_eq!(statuses(&second, "count", 3).await, [200, 200, 429]);
    let refused = first.start_call("a_count", json!({})).await;
    assert!((1700..=1800).contains(&refused.header("retry-after").unwrap().parse().unwrap()));
    assert_eq!(reason(&refused.response().await), ("rate_limited", false));
}

#[tokio::test]
async fn a_forwarded_address_counts_only_from_a_trusted_proxy() {
    for (trusted, expected) in [("127.0.0.0/8", [200]), ("192.0.2.1", [429])] {
        let probe = Probe::new();
        let config = json!({ "gateway": { "trusted_proxies": [trusted] }, "rate_limits": [{ "per": "ip", "rate": "1/h" }] });
        let world = World::single(with(serving(probe.stdio("")), config)).await;
        assert_eq!(
            statuses(&world.bare().header("x-forwarded-for", "198.51.100.1"), "count", 2).await,
            [200, 429]
        );
        assert_eq!(
            statuses(&world.bare().header("x-forwarded-for", "198.51.100.2"), "count", 1).await,
            expected
        );
    }
}

#[tokio::test]
async fn floods_of_calls_and_of_handshakes_are_shed_before_redis() {
    let probe = Probe::new();
    let config =
        json!({ "limits": { "max_session_rate": 1 }, "rate_limits": [{ "per": "global", "rate": "1/h" }] });
    let mut world = World::cluster(with(serving(probe.stdio("")), config), 1).await;
    let client = world.bare().on(0);
    statuses(&client, "count", 20).await;
    // Without Redis, only a refusal that the gateway makes by itself can be a 429.
    world.redis().process.signal(Signal::KILL);
    assert_eq!(statuses(&client, "count", 5).await, [429; 5]);
    let hello = || client.start("initialize", json!({ "protocolVersion": LATEST_HANDSHAKE }));
    assert!(
        futures_util::future::join_all((0..20).map(|_| hello()))
            .await
            .iter()
            .any(|reply| reply.status == 429)
    );
}
