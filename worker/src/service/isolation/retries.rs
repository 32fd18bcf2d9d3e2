//! The instances of single calls, while a stateless-era caller answers their question.
//!
//! Such a caller has no session and no name, so only its retry's likeness to the first request leads back.

use std::collections::HashMap;
use std::sync::Arc;

use mcpq_bus::{Call, Token};
use mcpq_protocol::Json;
use parking_lot::Mutex;

use super::instance::{InstanceGuard, IsolatedInstance};

/// Bounded by `max_instances`, since an instance is here once at most.
#[derive(Default)]
pub(super) struct AwaitedRetries(Mutex<HashMap<Token, Vec<Arc<IsolatedInstance>>>>);

fn key(call: &Call, state: &Json) -> Token {
    let arguments = call.params.as_ref().and_then(|params| params.object()?.json("arguments"));
    let request = Json::of(&(&call.method, &call.subject, call.caller.credential()));
    let arguments = arguments.as_ref().map(Json::canonical).unwrap_or_default();
    Token::derived_from(&[request.as_str(), &arguments, &state.canonical()])
}

impl AwaitedRetries {
    /// Keeps the instance for the retry of `call` that brings `state` back.
    pub(super) fn add(&self, call: &Call, state: &Json, instance: Arc<IsolatedInstance>) {
        self.0.lock().entry(key(call, state)).or_default().push(instance);
    }

    pub(super) fn take(&self, call: &Call, state: &Json) -> Option<InstanceGuard> {
        let key = key(call, state);
        let mut all = self.0.lock();
        let mut instances = all.remove(&key)?;
        let oldest = instances.remove(0);
        if !instances.is_empty() {
            all.insert(key, instances);
        }
        Some(oldest.enter())
    }

    /// Stops waiting on behalf of an instance.
    pub(super) fn remove(&self, instance: &Arc<IsolatedInstance>) {
        self.0.lock().retain(|_, instances| {
            instances.retain(|other| !Arc::ptr_eq(other, instance));
            !instances.is_empty()
        });
    }
}
