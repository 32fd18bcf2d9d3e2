//! Lets a server that serves one caller learn that caller's roots before a call that may depend on them.
//!
//! Such a server asks as it starts, and again when it is told of a change. It says neither that it will ask nor that
//! it has applied the answer, so each gets a ping and a moment more.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use mcpq_bus::{Caller, Handle};
use mcpq_protocol::{Abilities, Era, Json, message, method};
use tokio::time::{sleep, timeout};

use super::channel::RpcChannel;

const MOMENT: Duration = Duration::from_millis(100);
const PING_TIMEOUT: Duration = Duration::from_secs(1);

impl RpcChannel {
    /// Whether the server was told that its one caller has roots.
    pub(super) fn goes_by_roots(&self) -> bool {
        let told =
            self.context.abilities.map(|abilities| abilities.limited_to(self.profile.server.questions));
        told.is_some_and(|told| told.covers(Abilities::ROOTS)) && self.era() == Some(Era::Handshake)
    }

    /// Resolves once the server has the roots, if it wants them. Meanwhile it can ask by way of `call`.
    pub(super) async fn settle_roots(self: &Arc<Self>, call: &Handle) {
        if !call.call().caller.abilities.covers(Abilities::ROOTS) {
            return;
        }
        let _recipient = self.add_pending(self.next_id(), Some(call), None);
        self.roots.first.get_or_init(|| self.await_question(0)).await;
        let changed_after = self.roots.changed_after.lock().take();
        let (asked, open) = *self.roots.questions.borrow();
        if open > 0 {
            self.await_answers().await;
        } else if self.roots.was_refused.swap(false, Ordering::AcqRel) {
            self.announce_roots_change().await;
            self.await_question(asked).await;
        } else if let Some(asked) = changed_after {
            self.await_question(asked).await;
        }
    }

    /// Gives the server the chance to ask once more than it has `asked`, and to apply the answer.
    async fn await_question(self: &Arc<Self>, asked: u64) {
        let mut questions = self.roots.questions.subscribe();
        self.ping().await;
        if timeout(MOMENT, questions.wait_for(|(count, _)| *count > asked)).await.is_ok() {
            self.await_answers().await;
        }
    }

    async fn await_answers(self: &Arc<Self>) {
        let _ = self.roots.questions.subscribe().wait_for(|(_, open)| *open == 0).await.is_ok();
        self.ping().await;
        sleep(MOMENT).await;
    }

    async fn ping(self: &Arc<Self>) {
        let _ = timeout(PING_TIMEOUT, self.own_request(method::PING, &Json::empty_object())).await;
    }

    /// Tells the server now, so that it can ask on the session's stream. The next call waits for the outcome.
    pub(super) fn on_roots_changed(self: &Arc<Self>, caller: &Caller) {
        self.state.lock().note_caller(caller, caller.abilities);
        *self.roots.changed_after.lock() = Some(self.roots.questions.borrow().0);
        let channel = self.clone();
        self.spawn(async move { channel.announce_roots_change().await });
    }

    async fn announce_roots_change(self: &Arc<Self>) {
        // A call that follows finds out if the server has gone.
        let _ = self.send_one_way(message::notification(method::ROOTS_CHANGED, None)).await;
    }
}
