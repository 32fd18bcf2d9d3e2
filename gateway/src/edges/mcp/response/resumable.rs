//! What is stored of a session's streaming call, so that any gateway can resume or cancel it.
//!
//! One record does for both, under a digest of the session and the request's id. Where that id is still taken, or a
//! gateway of the first release may be asked, there are two: one under a random token, and one for cancelling.

use std::time::Duration;

use mcpq_bus::{Bus, SessionId, Token, Unavailable};
use mcpq_protocol::Id;
use serde::{Deserialize, Serialize};

use crate::pipeline::Bookmark;

/// Two releases read it, so its fields keep their names.
#[derive(Serialize, Deserialize)]
pub(crate) struct Resumable {
    pub(crate) bookmark: Bookmark,
    session: SessionId,
    pub(crate) request: Id,
}

impl Resumable {
    pub(crate) fn new(bookmark: Bookmark, session: SessionId, request: Id) -> Self {
        Self { bookmark, session, request }
    }

    /// Gives the token for its event ids. `age` is for how long the call has run, if the one record will do.
    pub(crate) async fn store(self, bus: &Bus, age: Option<Duration>) -> Result<Token, Unavailable> {
        let (digest, time_left) = (digest_of(self.session, &self.request), self.bookmark.time_left(bus));
        if let Some(age) = age
            && bus.offer_new(&stream_key(digest), &self, time_left + Bus::LOG_LIFE, age).await?
        {
            return Ok(digest);
        }
        let token = Token::random();
        let (by_token, by_request) = (stream_key(token), request_key(digest));
        let both = async {
            tokio::try_join!(
                bus.offer(&by_token, &self, time_left + Bus::LOG_LIFE),
                bus.offer(&by_request, &self.bookmark, time_left)
            )
        };
        // Boxed, so that it does not enlarge the future of every stream.
        Box::pin(both).await?;
        Ok(token)
    }

    pub(crate) async fn find(
        bus: &Bus,
        token: Token,
        session: Option<SessionId>,
    ) -> Result<Option<Self>, Unavailable> {
        let record = bus.get::<Self>(&stream_key(token)).await?;
        Ok(record.filter(|record| Some(record.session) == session))
    }

    pub(crate) async fn forget(bus: &Bus, token: Token) -> Result<(), Unavailable> {
        bus.take::<Self>(&stream_key(token)).await.map(drop)
    }

    /// Cancels the streaming calls of a request, whether or not their gateway is still there.
    pub(crate) async fn cancel(bus: &Bus, session: SessionId, request: &Id) -> Result<(), Unavailable> {
        let digest = digest_of(session, request);
        let (by_stream, by_request) = (stream_key(digest), request_key(digest));
        let (first, later) =
            tokio::try_join!(bus.get::<Self>(&by_stream), bus.take::<Bookmark>(&by_request))?;
        for bookmark in first.map(|record| record.bookmark).into_iter().chain(later) {
            bookmark.cancel(bus).await;
        }
        Ok(())
    }
}

fn digest_of(session: SessionId, request: &Id) -> Token {
    Token::derived_from(&[&session.0.to_string(), request.as_str()])
}

fn stream_key(token: Token) -> String {
    format!("stream:{token}")
}

fn request_key(digest: Token) -> String {
    format!("request:{digest}")
}
