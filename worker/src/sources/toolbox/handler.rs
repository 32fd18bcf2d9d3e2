//! A handler with its argument types erased, so that a list can hold different ones.

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use serde::de::DeserializeOwned;

use super::context::Context;
use crate::sources::output::ToolError;

/// Takes the arguments as JSON text.
pub(super) type Handler<T> =
    Box<dyn Fn(&str, Context) -> BoxFuture<'static, Result<T, ToolError>> + Send + Sync>;

/// Wraps a handler in the decoding of its arguments.
pub(super) fn typed<A, O, T, F>(handler: impl Fn(A, Context) -> F + Send + Sync + 'static) -> Handler<T>
where
    A: DeserializeOwned,
    O: Into<T> + 'static,
    T: Send + 'static,
    F: Future<Output = Result<O, ToolError>> + Send + 'static,
{
    Box::new(move |arguments, context| match serde_json::from_str(arguments) {
        Ok(arguments) => handler(arguments, context).map_ok(Into::into).boxed(),
        Err(cause) => std::future::ready(Err(format!("Invalid arguments: {cause}").into())).boxed(),
    })
}
