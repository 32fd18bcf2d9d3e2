//! The Lua scripts, and how they are invoked. Each file's header states its keys and its guarantee.

use std::sync::LazyLock;

use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, RedisResult, ToRedisArgs};

pub(crate) struct Script {
    source: &'static str,
    hash: LazyLock<String>,
}

macro_rules! scripts {
    ($($name:ident = $source:expr;)*) => {$(
        pub(crate) static $name: Script =
            Script { source: $source, hash: LazyLock::new(|| redis::Script::new($source).get_hash().into()) };
    )*};
}

scripts! {
    // A bare `#!lua` has Redis refuse the whole script when it is out of memory, rather than half of it.
    SUBMIT = concat!("#!lua\n", include_str!("../scripts/admission.lua"), include_str!("../scripts/submit.lua"));
    ADMIT = concat!("#!lua\n", include_str!("../scripts/admission.lua"), include_str!("../scripts/admit.lua"));
    SETTLE = include_str!("../scripts/settle.lua");
    POST = include_str!("../scripts/post.lua");
    ANNOUNCE = include_str!("../scripts/announce.lua");
    RENEW = include_str!("../scripts/renew.lua");
    RECOVER = include_str!("../scripts/recover.lua");
    COLLECT = include_str!("../scripts/collect.lua");
    HAND_OVER = include_str!("../scripts/hand_over.lua");
    WITHDRAW = include_str!("../scripts/withdraw.lua");
    READ_LOG = include_str!("../scripts/read_log.lua");
    FIND_LOST = include_str!("../scripts/find_lost.lua");
    READ_AUDIT = include_str!("../scripts/read_audit.lua");
    DEPTH = include_str!("../scripts/depth.lua");
    PRESENCE = include_str!("../scripts/presence.lua");
    WRITABLE = include_str!("../scripts/writable.lua");
    OPEN_SESSION = include_str!("../scripts/open_session.lua");
    SESSION = include_str!("../scripts/session.lua");
    COUNT_SESSIONS = include_str!("../scripts/count_sessions.lua");
    HOLD = include_str!("../scripts/hold.lua");
    EDIT_TABLES = include_str!("../scripts/edit_tables.lua");
    READ_TABLE = include_str!("../scripts/read_table.lua");
}

impl Script {
    pub(crate) fn on<K: AsRef<str>>(
        &'static self,
        keys: impl IntoIterator<Item = K, IntoIter: ExactSizeIterator>,
    ) -> Command {
        let keys = keys.into_iter();
        let mut command =
            Command { inner: redis::cmd("EVALSHA"), script: Some(self) }.arg(&*self.hash).arg(keys.len());
        for key in keys {
            command.push(key.as_ref());
        }
        command
    }
}

/// A command or script call, built once and sent as often as it takes.
pub(crate) struct Command {
    inner: Cmd,
    script: Option<&'static Script>,
}

impl Command {
    pub(crate) fn plain(name: &str) -> Self {
        Self { inner: redis::cmd(name), script: None }
    }

    pub(crate) fn push(&mut self, argument: impl ToRedisArgs) {
        self.inner.arg(argument);
    }

    pub(crate) fn arg(mut self, argument: impl ToRedisArgs) -> Self {
        self.push(argument);
        self
    }

    /// Loads the script first if this Redis has not seen it.
    pub(crate) async fn send<T: FromRedisValue>(
        &self,
        connection: &mut MultiplexedConnection,
    ) -> RedisResult<T> {
        match (self.inner.query_async(connection).await, self.script) {
            (Err(error), Some(script)) if error.code() == Some("NOSCRIPT") => {
                redis::cmd("SCRIPT").arg("LOAD").arg(script.source).exec_async(connection).await?;
                self.inner.query_async(connection).await
            }
            (reply, _) => reply,
        }
    }
}

/// The keys of a script call that names some of them many times.
pub(crate) struct KeyList {
    keys: Vec<String>,
    positions: foldhash::HashMap<String, usize>,
}

impl KeyList {
    pub(crate) fn starting_with(keys: &[&str]) -> Self {
        Self { keys: keys.iter().map(|&key| key.into()).collect(), positions: Default::default() }
    }

    /// The key's position in Lua's `KEYS`.
    pub(crate) fn position(&mut self, key: String) -> usize {
        *self.positions.entry(key).or_insert_with_key(|key| {
            self.keys.push(key.clone());
            self.keys.len()
        })
    }

    pub(crate) fn keys(&self) -> &[String] {
        &self.keys
    }
}
