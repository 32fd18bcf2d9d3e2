//! End-to-end tests: the real binary, real Redis, real sockets and real signals.

mod support;

mod children;
mod command_line;
mod eras;
mod http;
mod isolation;
mod limits;
mod lost_gateway;
mod lost_redis;
mod lost_worker;
mod names;
mod no_affinity;
mod reload;
mod rust_tools;
mod servers;
mod transparency;
