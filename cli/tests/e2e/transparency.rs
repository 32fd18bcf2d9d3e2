//! Arguments, results and ids pass as the bytes they came in.

use crate::support::*;

const ODD: &str =
    r#"{"big":18446744073709551617,"price":0.60,"exp":1E+2,"_meta":{"a/b":"\u00e9"},"future":[ null ]}"#;

#[tokio::test]
async fn numbers_ids_and_unknown_fields_survive_both_ways_on_every_transport() {
    let mut probe = Probe::new();
    let servers = json!({ "stdio": probe.stdio(""), "http": probe.http("").await, "sse": probe.http("--transport sse").await });
    let world = World::cluster(json!({ "servers": servers }), 1).await;
    for (server, id) in [("stdio", r#""007""#), ("http", "9007199254740993"), ("sse", "-0")] {
        let call = async |tool, arguments: &str| {
            let params =
                format!("{{\n\"name\":\"{server}_{tool}\",\"arguments\":{arguments},\"later\":1.0}}");
            world
                .bare()
                .post(format!(r#"{{"jsonrpc":"2.0","id":{id},"method":"tools/call","params":{params}}}"#))
                .await
                .body()
                .await
        };
        assert_eq!(
            call("raw", &json!({ "json": ODD }).to_string()).await,
            format!(r#"{{"jsonrpc":"2.0","id":{id},"result":{ODD}}}"#)
        );
        let received = text(&serde_json::from_str(&call("request", ODD).await).unwrap()).to_owned();
        assert!(
            received.contains(&format!(r#""params":{{"name":"request","arguments":{ODD},"later":1.0}}"#)),
            "{received}"
        );
        assert!(call("fail", "{}").await.contains(r#""data":{"big":18446744073709551617}"#));
    }
}

#[tokio::test]
async fn one_servers_endpoint_forwards_what_it_never_listed_unless_it_is_excluded() {
    let probe = Probe::new();
    let world = World::single(serving(with(probe.stdio(""), json!({ "exclude": ["cr*"] })))).await;
    let (own, merged) = (world.at("/servers/probe/mcp"), world.bare());
    assert_eq!(text(&own.call("hidden", json!({})).await), "found");
    assert_eq!(own.request("probe/custom", json!({})).await["result"], json!({ "custom": true }));
    assert_eq!(merged.call("hidden", json!({})).await["error"]["code"], -32602);
    assert_eq!(merged.request("probe/custom", json!({})).await["error"]["code"], -32601);
    assert_eq!(own.call("crash", json!({})).await["error"]["message"], "Unknown tool: crash");
    assert!(!own.has_tool("crash").await);
}
