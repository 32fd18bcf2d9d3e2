//! What is stored of a session's streaming call, so that any gateway can resume or cancel it.
//!
//! One record does for both, under a digest of the session and the request's id. Where that id is still taken, or a
//! gateway of the first release may be asked, there are two: one under a random token, and one for cancelling.

use std::fmt;
use std::str::FromStr;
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
    /// Under a digest, tells it from an expired record of a request that had the same id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    mark: Option<u32>,
}

/// Names a record in its stream's event ids.
#[derive(Clone, Copy)]
pub(crate) struct StreamName {
    token: Token,
    mark: Option<u32>,
}

impl Resumable {
    pub(crate) fn new(bookmark: Bookmark, session: SessionId, request: Id) -> Self {
        Self { bookmark, session, request, mark: None }
    }

    /// `age` is for how long the call has run, if the one record will do.
    pub(crate) async fn store(mut self, bus: &Bus, age: Option<Duration>) -> Result<StreamName, Unavailable> {
        let (digest, time_left) = (digest_of(self.session, &self.request), self.bookmark.time_left(bus));
        if let Some(age) = age {
            self.mark = Some(fastrand::u32(..));
            if bus.offer_new(&stream_key(digest), &self, time_left + Bus::LOG_LIFE, age).await? {
                return Ok(StreamName { token: digest, mark: self.mark });
            }
        }
        self.mark = None;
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
        Ok(StreamName { token, mark: None })
    }

    pub(crate) async fn find(
        bus: &Bus,
        name: StreamName,
        session: Option<SessionId>,
    ) -> Result<Option<Self>, Unavailable> {
        let record = bus.get::<Self>(&stream_key(name.token)).await?;
        Ok(record.filter(|record| Some(record.session) == session && record.mark == name.mark))
    }

    pub(crate) async fn forget(bus: &Bus, name: StreamName) -> Result<(), Unavailable> {
        bus.take::<Self>(&stream_key(name.token)).await.map(drop)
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

impl fmt::Display for StreamName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.token.fmt(f)?;
        self.mark.map_or(Ok(()), |mark| write!(f, "-{mark}"))
    }
}

impl FromStr for StreamName {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(match text.split_once('-') {
            Some((token, mark)) => Self { token: token.parse()?, mark: Some(mark.parse()?) },
            None => Self { token: text.parse()?, mark: None },
        })
    }
}
