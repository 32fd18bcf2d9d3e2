//! What a process prints once it is listening. The bound addresses come first, for scripts to read.

use std::net::{Ipv4Addr, SocketAddr};

use crate::terminal::outln;

pub(super) fn print(listen: Option<SocketAddr>, admin: SocketAddr, is_demo: bool, for_a_person: bool) {
    let url = listen.map(|address| format!("http://{}/mcp", reachable(address)));
    url.as_ref().inspect(|url| outln!("MCP endpoint: {url}"));
    outln!("Admin: http://{}", reachable(admin));
    if is_demo {
        outln!(
            "\nServing the demo tools. For your own: mcpq run --config FILE (mcpq.yaml, or a desktop mcp.json)"
        );
    }
    if let Some(url) = url.filter(|_| for_a_person) {
        outln!("\nConnect a client with this in its MCP settings:");
        outln!(r#"  {{ "mcpServers": {{ "mcpq": {{ "type": "http", "url": "{url}" }} }} }}"#);
        outln!("or open the console at http://{}/console/, or try it from a shell:", reachable(admin));
        outln!(r#"  curl {url} -d '{{"jsonrpc":"2.0","id":1,"method":"tools/list"}}'"#);
    }
}

fn reachable(address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() { (Ipv4Addr::LOCALHOST, address.port()).into() } else { address }
}
