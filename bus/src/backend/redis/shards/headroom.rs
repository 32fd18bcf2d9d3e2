//! How full a shard's master is: what it last said, and what this process has written or set aside since.

use parking_lot::Mutex;

use crate::concern::Concern;
use crate::room::{Purpose, Usage};

/// It is measured again once this process has written this fraction of the limit.
const STEPS: usize = 64;

pub(crate) struct Headroom {
    configured_limit: Option<usize>,
    state: Mutex<State>,
}

struct State {
    measured: Usage,
    /// All that this process has ever written, and how much of it the measurement covers.
    written: u64,
    written_when_measured: u64,
    reserved: usize,
}

/// Room for bytes that are yet to be written.
pub(crate) struct Reservation<'a> {
    headroom: &'a Headroom,
    bytes: usize,
}

impl Headroom {
    pub(super) fn new(configured_limit: Option<usize>) -> Self {
        let measured = Usage { used: 0, limit: configured_limit.unwrap_or(usize::MAX) };
        let state = State { measured, written: 0, written_when_measured: 0, reserved: 0 };
        Self { configured_limit, state: Mutex::new(state) }
    }

    pub(crate) fn usage(&self) -> Usage {
        self.state.lock().usage()
    }

    pub(crate) fn note_written(&self, bytes: usize) {
        self.state.lock().written += bytes as u64;
    }

    pub(super) fn written(&self) -> u64 {
        self.state.lock().written
    }

    pub(super) fn is_stale(&self) -> bool {
        let state = self.state.lock();
        state.unmeasured() > state.measured.limit / STEPS
    }

    /// Takes the reply to an `INFO memory` that was sent after `written` bytes. Where a provider does not tell, nothing
    /// is known to be in use.
    pub(super) fn note_measured(&self, info: &str, written: u64) {
        let field = |name: &str| {
            let value = info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
            value.trim().parse::<usize>().ok().filter(|value| *value > 0)
        };
        let used =
            field("used_memory").unwrap_or(0).saturating_sub(field("mem_not_counted_for_evict").unwrap_or(0));
        let limits = [self.configured_limit, field("maxmemory").or(field("total_system_memory"))];

        let mut state = self.state.lock();
        if written >= state.written_when_measured {
            let had_room = state.measured.allows(Purpose::Extra, 0);
            state.measured = Usage { used, limit: limits.into_iter().flatten().min().unwrap_or(usize::MAX) };
            state.written_when_measured = written;
            if had_room && !state.measured.allows(Purpose::Extra, 0) {
                tracing::warn!(used, limit = state.measured.limit, "{}", Concern::ShortOfMemory);
            }
        }
    }

    pub(crate) fn try_reserve(&self, purpose: Purpose, bytes: usize) -> Option<Reservation<'_>> {
        self.reserve_if(bytes, |state| state.usage().allows(purpose, bytes))
    }

    /// Goes past every mark.
    pub(crate) fn reserve(&self, bytes: usize) -> Reservation<'_> {
        self.state.lock().reserved += bytes;
        Reservation { headroom: self, bytes }
    }

    /// Goes past every mark, unless this process has other bytes on their way.
    pub(crate) fn reserve_if_alone(&self, bytes: usize) -> Option<Reservation<'_>> {
        self.reserve_if(bytes, |state| state.reserved == 0)
    }

    fn reserve_if(&self, bytes: usize, has_room: impl FnOnce(&State) -> bool) -> Option<Reservation<'_>> {
        let mut state = self.state.lock();
        has_room(&state).then(|| {
            state.reserved += bytes;
            Reservation { headroom: self, bytes }
        })
    }
}

impl State {
    fn unmeasured(&self) -> usize {
        (self.written - self.written_when_measured) as usize
    }

    fn usage(&self) -> Usage {
        Usage { used: self.measured.used + self.unmeasured() + self.reserved, ..self.measured }
    }
}

impl Reservation<'_> {
    pub(crate) fn note_written(&mut self, bytes: usize) {
        let mut state = self.headroom.state.lock();
        state.written += bytes as u64;
        state.reserved -= bytes.min(self.bytes);
        self.bytes = self.bytes.saturating_sub(bytes);
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.headroom.state.lock().reserved -= self.bytes;
    }
}
