//! Configuration files, read into checked types.
//!
//! [`read`] turns YAML or JSON into a tree that remembers its lines. Each other module owns one
//! section of the file: its type, its defaults, and the code that reads it. Reading never stops at a
//! fault, so one run reports them all.

mod audit;
mod auth;
mod credentials;
pub mod declared;
mod fault;
mod gateway;
mod import;
mod limits;
mod load;
mod openapi;
mod patterns;
mod rate_limit;
mod read;
mod redis;
mod secret;
mod selection;
mod server;
mod source;
mod template;
mod toolset;
mod worker;

pub use audit::Audit;
pub use auth::{Access, Auth, Jwt, Key, Rule, Verification};
pub use credentials::{Credentials, OAuth};
pub use fault::{Fault, Faults};
pub use gateway::Gateway;
pub use import::import;
pub use limits::Limits;
pub use load::{Config, Environment, Scope, Shutdown};
pub use openapi::{Description, OpenApi};
pub use patterns::Patterns;
pub use rate_limit::{Per, RateLimit};
pub use redis::{Redis, RedisUrl};
pub use secret::Secret;
pub use selection::{Globs, Selection};
pub use server::{Breaker, Cache, Isolation, Server};
pub use source::{Remote, Source, Stdio};
pub use template::Template;
pub use toolset::Toolset;
pub use worker::Worker;
