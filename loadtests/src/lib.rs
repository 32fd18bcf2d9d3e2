//! Load, benchmarks and faults for MCP gateways, and the rig of real processes that the tests share.

pub mod bench;
pub mod chart;
pub mod client;
pub mod faults;
pub mod http;
pub mod load;
pub mod rig;
pub mod upstream;
