//! The calls in flight that belong to sessions, which a client can cancel through any gateway.

use std::sync::Arc;

use mcpq_bus::SessionId;
use mcpq_protocol::Id;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// For each session, its requests and the signal that cancels each.
#[derive(Default)]
pub(crate) struct Cancellations(Mutex<foldhash::HashMap<SessionId, Vec<Cancellable>>>);

struct Cancellable {
    request: Id,
    signal: Arc<Notify>,
    outlives_session: bool,
}

/// Keeps one call cancellable for as long as it lives.
pub(crate) struct Cancellation {
    registry: Arc<Cancellations>,
    session: SessionId,
    signal: Arc<Notify>,
}

impl Cancellations {
    pub(crate) fn register(
        self: &Arc<Self>,
        session: SessionId,
        request: &Id,
        outlives_session: bool,
    ) -> Cancellation {
        let signal = Arc::new(Notify::new());
        self.0.lock().entry(session).or_default().push(Cancellable {
            request: request.clone(),
            signal: signal.clone(),
            outlives_session,
        });
        Cancellation { registry: self.clone(), session, signal }
    }

    /// Cancels one request of a session, or with `None` all that end with it.
    pub(crate) fn cancel(&self, session: SessionId, request: Option<&Id>) {
        for call in self.0.lock().get(&session).into_iter().flatten() {
            if request.map_or(!call.outlives_session, |request| call.request == *request) {
                call.signal.notify_one();
            }
        }
    }
}

impl Cancellation {
    /// Resolves when the client has cancelled the call. Cancel-safe.
    pub(crate) async fn requested(&self) {
        self.signal.notified().await;
    }
}

impl Drop for Cancellation {
    fn drop(&mut self) {
        let mut sessions = self.registry.0.lock();
        let Some(calls) = sessions.get_mut(&self.session) else { return };
        calls.retain(|call| !Arc::ptr_eq(&call.signal, &self.signal));
        if calls.is_empty() {
            sessions.remove(&self.session);
        }
    }
}
