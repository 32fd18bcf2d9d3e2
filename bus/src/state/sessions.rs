//! Handshake-era sessions.

use std::collections::{BTreeMap, HashMap};

use mcpq_protocol::{Json, Level, ListKind, ServerName};

use crate::error::Fallible;
use crate::handle::Bus;
use crate::stored::{Notice, Party, SessionId, Token};

/// About what a session takes. Together they may have a quarter of the memory.
const SESSION_BYTES: usize = 512;
const LEVEL: &str = "level";
const SUBSCRIPTION: &str = "uri:";
const LISTED: &str = "listed:";
const STREAM: &str = "stream:";

/// What a session can change after its handshake.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Session {
    pub level: Option<Level>,
    /// Each URI, with the server that it belongs to.
    pub subscriptions: BTreeMap<String, ServerName>,
}

impl Session {
    fn from_fields(fields: Vec<(String, String)>) -> Self {
        let mut session = Self::default();
        for (field, value) in fields {
            if field == LEVEL {
                session.level = serde_json::from_str(&value).ok();
            } else if let Some(uri) = field.strip_prefix(SUBSCRIPTION)
                && let Ok(server) = value.try_into()
            {
                session.subscriptions.insert(uri.into(), server);
            }
        }
        session
    }
}

/// Where these give `None` or `false`, the session does not exist.
impl Bus {
    /// Says whether the cluster had room for it.
    pub async fn open_session(&self, id: SessionId, max_sessions: usize) -> Fallible<bool> {
        self.open_session_for(id, None, max_sessions).await
    }

    /// The same, within the share of a party.
    pub async fn open_session_for(
        &self,
        id: SessionId,
        party: Option<Party>,
        max_sessions: usize,
    ) -> Fallible<bool> {
        let by_memory =
            (self.backend().usage().limit / 4 / SESSION_BYTES).saturating_mul(self.backend().shards());
        self.backend().open_session(id, party, max_sessions.min(by_memory)).await
    }

    /// Reads a session, which counts as using it.
    pub async fn session(&self, id: SessionId) -> Fallible<Option<Session>> {
        Ok(self.backend().session(id, None).await?.map(Session::from_fields))
    }

    pub async fn set_level(&self, id: SessionId, level: Level) -> Fallible<bool> {
        let level = Json::of(&level);
        let fields = self.backend().session(id, Some((LEVEL, Some(level.as_str())))).await?;
        Ok(fields.is_some())
    }

    /// Notes the fingerprint of a list as the session's client has read it.
    pub async fn set_listed(&self, id: SessionId, kind: ListKind, fingerprint: u128) -> Fallible<bool> {
        let field = format!("{LISTED}{}", kind.field());
        Ok(self.backend().session(id, Some((&field, Some(&fingerprint.to_string())))).await?.is_some())
    }

    /// The fingerprints of the lists that the session's client has read.
    pub async fn listed(&self, id: SessionId) -> Fallible<HashMap<ListKind, u128>> {
        let fields = self.backend().session(id, None).await?.unwrap_or_default();
        let read = |(field, value): (String, String)| {
            let list = field.strip_prefix(LISTED)?;
            Some((ListKind::ALL.into_iter().find(|kind| kind.field() == list)?, value.parse().ok()?))
        };
        Ok(fields.into_iter().filter_map(read).collect())
    }

    /// Notes the session's stream for notifications, which is open on some gateway, in place of any other.
    ///
    /// Each stream has a field of its own, so that one which closes late does not clear its successor's.
    pub async fn set_stream(&self, id: SessionId, stream: Token) -> Fallible<()> {
        let own = format!("{STREAM}{stream}");
        let fields = self.backend().session(id, Some((&own, Some("")))).await?.unwrap_or_default();
        for (other, _) in fields.iter().filter(|(field, _)| field.starts_with(STREAM) && *field != own) {
            self.backend().session(id, Some((other, None))).await?;
        }
        Ok(())
    }

    pub async fn stream(&self, id: SessionId) -> Fallible<Option<Token>> {
        let fields = self.backend().session(id, None).await?.unwrap_or_default();
        Ok(fields.iter().find_map(|(field, _)| field.strip_prefix(STREAM)?.parse().ok()))
    }

    pub async fn clear_stream(&self, id: SessionId, stream: Token) -> Fallible<()> {
        self.backend().session(id, Some((&format!("{STREAM}{stream}"), None))).await?;
        Ok(())
    }

    /// Subscribes a session to a resource of `server`, or with `None` unsubscribes it.
    pub async fn set_subscribed(
        &self,
        id: SessionId,
        uri: &str,
        server: Option<&ServerName>,
    ) -> Fallible<bool> {
        let field = format!("{SUBSCRIPTION}{uri}");
        let exists =
            self.backend().session(id, Some((&field, server.map(ServerName::as_str)))).await?.is_some();
        self.announce(Notice::Subscribed { session: id, uri: uri.into(), server: server.cloned() }).await?;
        Ok(exists)
    }

    pub async fn close_session(&self, id: SessionId) -> Fallible<bool> {
        let existed = self.backend().close_session(id).await?;
        if existed {
            self.announce(Notice::SessionEnded(id)).await?;
        }
        Ok(existed)
    }

    pub async fn count_sessions(&self) -> Fallible<u64> {
        self.backend().count_sessions().await
    }
}
