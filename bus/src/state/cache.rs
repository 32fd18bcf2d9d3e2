//! The result cache. Gateways read it, and workers fill it.
//!
//! A server's entries lie in a fixed number of slots, chosen by digest, so its size is bounded without
//! any bookkeeping. Invalidation changes a generation that is part of every digest.

use std::time::Duration;

use mcpq_protocol::{Json, ServerName, digest};

use crate::error::Fallible;
use crate::handle::Bus;
use crate::stored::{CacheKey, CacheTerms, Token};

/// As long as the longest `ttl`, so that no entry outlives the generation that ended it.
const GENERATION_LIFE: Duration = Duration::from_secs(367 * 24 * 3600);

fn generation_key(server: &ServerName, tool: Option<&str>) -> String {
    format!("cache-generation:{server}:{}", tool.map(|tool| digest(tool.as_bytes())).unwrap_or_default())
}

impl Bus {
    /// The key for a call that `identity` stands for, and the result if it is cached.
    pub async fn look_up(
        &self,
        server: &ServerName,
        tool: &str,
        terms: &CacheTerms,
        identity: Token,
    ) -> Fallible<(CacheKey, Option<Json>)> {
        let slot = format!("cache:{server}:{}", identity.spread_over(terms.max_entries));
        let keys = [generation_key(server, None), generation_key(server, Some(tool))];
        let (of_server, of_tool, entry) =
            tokio::try_join!(self.get::<Token>(&keys[0]), self.get::<Token>(&keys[1]), self.get(&slot))?;
        let digest = Token::derived_from(&[Json::of(&(identity, of_server, of_tool)).as_str()]);
        let key = CacheKey { slot, digest };
        let result = key.matching(entry);
        Ok((key, result))
    }

    pub async fn cached(&self, key: &CacheKey) -> Fallible<Option<Json>> {
        Ok(key.matching(self.get(&key.slot).await?))
    }

    /// Fails where the bus has no memory to spare.
    pub async fn cache(&self, key: &CacheKey, result: &Json, life: Duration) -> Fallible<()> {
        self.offer(&key.slot, &(key.digest, result), life).await
    }

    /// Forgets the results of one tool, or of a whole server.
    pub async fn invalidate(&self, server: &ServerName, tool: Option<&str>) -> Fallible<()> {
        self.put(&generation_key(server, tool), &Token::random(), GENERATION_LIFE).await
    }
}

impl CacheKey {
    fn matching(&self, entry: Option<(Token, Json)>) -> Option<Json> {
        entry.filter(|(digest, _)| *digest == self.digest).map(|(_, result)| result)
    }
}
