//! Works out whom a server's notification or question is for.
//!
//! Only a request's own stream, a progress token, a task or an elicitation's id names a call. Anything else may be
//! about any call that the server has ever had, so it goes to a caller only if it can be no other principal's.

use tokio::time::Instant;

use super::state::{PendingRequest, Served, State};

/// Why a message cannot be passed to any one caller.
pub(super) enum NoOwner {
    NoCall,
    SeveralCallers,
}

impl State {
    /// The request that a message is about: the one that it `names` or, where just one caller can be meant, that
    /// caller's latest. With `exclusive`, all calls are known to be from one caller.
    pub(super) fn owner(&self, names: Option<u64>, exclusive: bool) -> Result<&PendingRequest, NoOwner> {
        let id = match names {
            Some(id) => id,
            None if matches!(self.served, Served::Several) => return Err(NoOwner::SeveralCallers),
            None => self.latest_request_of_sole_caller(exclusive)?,
        };
        match self.pending.get(&id) {
            Some(pending) if pending.call.is_some() => Ok(pending),
            _ => Err(NoOwner::NoCall),
        }
    }

    fn latest_request_of_sole_caller(&self, exclusive: bool) -> Result<u64, NoOwner> {
        let mut calls = self.pending.iter().filter_map(|(id, pending)| {
            let handle = pending.call.as_ref()?;
            Some((*id, handle.call().caller.session))
        });
        let (mut latest, session) = calls.next().ok_or(NoOwner::NoCall)?;
        let is_same_caller = |other| exclusive || (session.is_some() && session == other);
        for (id, other) in calls {
            if !is_same_caller(other) {
                return Err(NoOwner::SeveralCallers);
            }
            latest = latest.max(id);
        }
        let now = Instant::now();
        if self.abandoned.iter().any(|call| call.until > now && !is_same_caller(call.session)) {
            return Err(NoOwner::SeveralCallers);
        }
        Ok(latest)
    }
}
