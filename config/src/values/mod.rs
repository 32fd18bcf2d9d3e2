//! The types that settings are made of. They know nothing of files.

mod http_url;
mod patterns;
mod redis_url;
mod secret;
mod template;

pub(crate) use http_url::parse_http_url;
pub use patterns::Patterns;
pub use redis_url::RedisUrl;
pub use secret::Secret;
pub use template::Template;
