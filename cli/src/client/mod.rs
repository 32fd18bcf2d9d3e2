//! The commands' side of a running gateway: its MCP endpoint, and its admin API.

pub(crate) mod admin;
mod mcp;
mod request;

pub(crate) use self::mcp::McpClient;
