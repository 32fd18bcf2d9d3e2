//! Questions that belong to a session, and to none of its calls.

use std::sync::Arc;

use mcpq_protocol::Json;
use tokio::sync::oneshot;

use crate::error::Fallible;
use crate::handle::Bus;
use crate::routing::Router;
use crate::stored::{Notice, Question, QuestionId, SessionId, Token};

impl Bus {
    /// Asks on the session's stream, and gives the client's result or error, however long that takes.
    pub async fn ask_session(
        &self,
        session: SessionId,
        method: String,
        params: Option<Json>,
    ) -> Fallible<Result<Json, Json>> {
        let router = self.backend().router();
        let id = QuestionId(router.id, Token::random());
        let (sender, answer) = oneshot::channel();
        router.add_question(id.1, Some(session), sender);
        let _open = OpenQuestion(router, id.1);
        self.announce(Notice::QuestionForSession { session, question: Question { id, method, params } })
            .await?;
        Ok(answer.await.expect("the sender is dropped unused only with its question"))
    }
}

struct OpenQuestion<'a>(&'a Arc<Router>, Token);

impl Drop for OpenQuestion<'_> {
    fn drop(&mut self) {
        self.0.remove_question(self.1);
    }
}
