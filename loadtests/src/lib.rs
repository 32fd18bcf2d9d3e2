//! Load, benchmarks and faults for MCP gateways, and the rig of real processes that the tests share.
//!
//! The layers, from the top down. Each imports only from those below it.
//!
//! - [`bench`](mod@bench) and [`faults`] are whole runs against a cluster.
//! - [`load`] calls a tool from many connections, and [`rig`] starts the processes.
//! - [`client`] speaks MCP, and [`floor`] is a bare relay through Redis.
//! - [`http`] is a bare HTTP client, [`upstream`] the server behind the gateway, and [`chart`] draws figures.

pub mod bench;
pub mod chart;
pub mod client;
pub mod faults;
pub mod floor;
pub mod http;
pub mod load;
pub mod rig;
pub mod upstream;
