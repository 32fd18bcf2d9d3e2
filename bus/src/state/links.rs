//! Which server gave a caller a URI.
//!
//! There is a fixed number of slots, so the size is bounded without bookkeeping. A URI that finds none free is
//! not remembered, and its gateway must lead to its server in another way.

use std::time::Duration;

use mcpq_protocol::ServerName;
use serde::{Deserialize, Serialize};

use crate::error::Fallible;
use crate::handle::Bus;
use crate::stored::Token;

const SLOTS: usize = 1 << 16;
const LIFE: Duration = Duration::from_secs(24 * 3600);

/// It is stored, so its fields keep their names.
#[derive(PartialEq, Serialize, Deserialize)]
struct Claim {
    link: Token,
    server: ServerName,
}

/// The two slots that a link may take.
fn keys(link: Token) -> [String; 2] {
    let other = Token::derived_from(&[&link.to_string()]);
    [link, other].map(|token| format!("link:{}", token.spread_over(SLOTS)))
}

/// A `link` is a digest of the URI and of who was given it.
impl Bus {
    /// Makes a link lead to `server`, unless it leads to another or there is no room. Says whether it now does.
    pub async fn claim_link(&self, link: Token, server: &ServerName) -> Fallible<bool> {
        let claim = Claim { link, server: server.clone() };
        if let Some((key, earlier)) = self.find_claim(link).await? {
            if earlier == claim {
                self.put(&key, &claim, LIFE).await?;
            }
            return Ok(earlier == claim);
        }
        for key in keys(link) {
            match self.claim(&key, &claim, LIFE).await? {
                None => return Ok(true),
                Some(earlier) if earlier.link == link => return Ok(earlier == claim),
                Some(_) => {}
            }
        }
        Ok(false)
    }

    pub async fn server_of_link(&self, link: Token) -> Fallible<Option<ServerName>> {
        Ok(self.find_claim(link).await?.map(|(_, claim)| claim.server))
    }

    async fn find_claim(&self, link: Token) -> Fallible<Option<(String, Claim)>> {
        let keys = keys(link);
        let (first, second) = tokio::try_join!(self.get::<Claim>(&keys[0]), self.get::<Claim>(&keys[1]))?;
        let mut slots = keys.into_iter().zip([first, second]);
        Ok(slots.find_map(|(key, claim)| Some((key, claim.filter(|claim| claim.link == link)?))))
    }
}
