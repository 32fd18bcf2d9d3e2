//! The progress of a 2025-11-25 task, which goes on after its request has been answered.
//!
//! Each report goes out once: on the session's stream if that is open, and otherwise with a `tasks/result`. The two
//! may be on different gateways, so a record on the bus says how far the client has been told.

use std::time::Duration;

use mcpq_bus::{Bus, Event, Notice, Position, SessionId, Token, Update};
use mcpq_protocol::{Notification, method};
use tokio::time::Instant;

use crate::edges::tasks::{Task, mark_as_related};
use crate::pipeline::{Bookmark, CallStep, InFlightCall};

/// Every process reads each notice, so a task that reports more often has the rest dropped.
const MAX_PER_SECOND: u32 = 100;

pub(crate) struct TaskProgress {
    bus: Bus,
    task: String,
    session: Option<SessionId>,
    bookmark: Bookmark,
}

impl TaskProgress {
    /// `None` if the task's caller gave no progress token.
    pub(crate) fn of(bus: &Bus, task: &Task) -> Option<Self> {
        task.wants_progress().then(|| Self {
            bus: bus.clone(),
            task: task.id.clone(),
            session: task.session(),
            bookmark: task.bookmark().clone(),
        })
    }

    /// Reads the task's call to its end, for the session's stream.
    pub(super) async fn pass_to_stream(self, mut call: InFlightCall) {
        let mut second_began = Instant::now();
        let mut reports = 0;
        loop {
            let (position, params) = match call.next_before(Instant::now() + Duration::from_secs(3600)).await
            {
                Some(CallStep::Event(Update { position, event: Event::Progress(params) })) => {
                    (position, params)
                }
                Some(CallStep::Event(_)) | None => continue,
                Some(CallStep::End(_) | CallStep::Leaving) => return,
            };
            if second_began.elapsed() >= Duration::from_secs(1) {
                (second_began, reports) = (Instant::now(), 0);
            }
            reports += 1;
            if reports <= MAX_PER_SECOND
                && let Some((session, stream)) = self.session_with_stream().await
                && self.advance_to(position).await
            {
                let params = Some(mark_as_related(Some(&params), &self.task));
                let notification = Notification { method: method::PROGRESS.into(), params };
                // The task's status has its latest progress too.
                let _ = self
                    .bus
                    .announce(Notice::ForSession { session, notification, stream: Some(stream) })
                    .await;
            }
        }
    }

    /// Whether a `tasks/result` is to carry the report at `position`.
    pub(super) async fn is_for_result(&self, position: Position) -> bool {
        self.session_with_stream().await.is_none() && self.advance_to(position).await
    }

    async fn session_with_stream(&self) -> Option<(SessionId, Token)> {
        let session = self.session?;
        self.bus.stream(session).await.ok()?.map(|stream| (session, stream))
    }

    /// Says whether the client has yet to be told of `position`, and notes that it will be.
    async fn advance_to(&self, position: Position) -> bool {
        let key = format!("progress:{}", Token::derived_from(&[&self.task]));
        let Ok(told) = self.bus.get::<Position>(&key).await else { return false };
        told < Some(position)
            && self.bus.put(&key, &position, self.bookmark.time_left(&self.bus)).await.is_ok()
    }
}
