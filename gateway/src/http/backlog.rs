//! What waits in a gateway for a client to read it.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt, stream};
use hyper::body::{Frame, SizeHint};
use mcpq_bus::{Budget, Charge, Party, movable};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

/// While no more than this waits for a stream, small frames are not charged.
const FREE_BACKLOG: usize = 256 << 10;
/// While more than this waits, expendable frames are dropped.
const LONG_BACKLOG: usize = 4 << 20;

#[derive(Clone)]
pub(crate) struct Backlogs {
    /// For large results. The bus looks here before it takes in another.
    pub(crate) large: Budget,
    /// For the small frames of streams.
    pub(crate) small: Budget,
}

/// One event of a stream.
pub(crate) struct StreamFrame {
    pub(crate) text: String,
    /// It is progress or a log line, which a client that is behind can do without.
    pub(crate) is_expendable: bool,
}

impl Backlogs {
    /// Charges each large frame to `party` until its last byte has been written.
    pub(crate) fn charged(&self, party: Party, body: Body) -> Body {
        Body::new(Charged { body, budget: self.large.clone(), party, rest: None })
    }

    /// Once enough has been sent to fill a connection's buffers, reads `frames` whether or not the client does, so that
    /// all that waits for it is counted. Past the party's share of small frames, the stream ends.
    pub(crate) fn drained<F>(&self, party: Party, frames: F) -> impl Stream<Item = String> + Send + use<F>
    where
        F: Stream<Item = StreamFrame> + Send + 'static,
    {
        let source = Source::Direct { frames: frames.boxed(), sent: 0, backlogs: self.clone(), party };
        stream::unfold(source, Source::next)
    }
}

enum Source {
    Direct { frames: BoxStream<'static, StreamFrame>, sent: usize, backlogs: Backlogs, party: Party },
    Queued { queue: Arc<Queue>, _filling: AbortOnDropHandle<()> },
}

impl Source {
    async fn next(self) -> Option<(String, Self)> {
        let (mut frames, sent, backlogs, party) = match self {
            Self::Queued { ref queue, .. } => return Some((queue.next().await?, self)),
            Self::Direct { frames, sent, backlogs, party } => (frames, sent, backlogs, party),
        };
        let text = frames.next().await?.text;
        let sent = sent + text.len();
        if sent <= Budget::SMALL {
            return Some((text, Self::Direct { frames, sent, backlogs, party }));
        }
        let queue = Arc::new(Queue::default());
        let _filling =
            AbortOnDropHandle::new(tokio::spawn(movable(queue.clone().fill(frames, backlogs, party))));
        Some((text, Self::Queued { queue, _filling }))
    }
}

struct Charged {
    body: Body,
    budget: Budget,
    party: Party,
    /// Of a large frame, which goes out in parts, so that a slow reader can be told from one who has stopped.
    rest: Option<(Bytes, Arc<Charge>)>,
}

struct ChargedBytes(Bytes, #[expect(dead_code, reason = "it is held for its drop")] Arc<Charge>);

impl AsRef<[u8]> for ChargedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl HttpBody for Charged {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let (mut rest, charge) = match self.rest.take() {
            Some(rest) => rest,
            None => match ready!(Pin::new(&mut self.body).poll_frame(context)) {
                Some(Ok(frame)) if frame.data_ref().is_some_and(|data| data.len() > Budget::SMALL) => {
                    let data = frame.into_data().unwrap_or_default();
                    let charge = Arc::new(self.budget.charge(self.party, data.len()));
                    (Bytes::from_owner(ChargedBytes(data, charge.clone())), charge)
                }
                other => return Poll::Ready(other),
            },
        };
        charge.note_progress();
        let part = rest.split_to(rest.len().min(2 * Budget::SMALL));
        self.rest = (!rest.is_empty()).then_some((rest, charge));
        Poll::Ready(Some(Ok(Frame::data(part))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let rest = self.rest.as_ref().map_or(0, |(rest, _)| rest.len() as u64);
        self.body.size_hint().exact().map_or_else(SizeHint::new, |size| SizeHint::with_exact(size + rest))
    }
}

#[derive(Default)]
struct Queue {
    state: Mutex<QueueState>,
    changed: Notify,
}

#[derive(Default)]
struct QueueState {
    frames: VecDeque<(String, Option<Charge>)>,
    bytes: usize,
    has_ended: bool,
}

impl Queue {
    async fn fill(
        self: Arc<Self>,
        frames: impl Stream<Item = StreamFrame>,
        backlogs: Backlogs,
        party: Party,
    ) {
        let mut frames = std::pin::pin!(frames);
        while let Some(frame) = frames.next().await {
            if !self.state.lock().push(frame, &backlogs, party) {
                tracing::warn!("ended a stream whose client is too far behind");
                *self.state.lock() = QueueState::default();
                break;
            }
            self.changed.notify_one();
            tokio::task::consume_budget().await;
        }
        self.state.lock().has_ended = true;
        self.changed.notify_one();
    }

    async fn next(&self) -> Option<String> {
        loop {
            {
                let mut state = self.state.lock();
                if let Some((frame, _charge)) = state.frames.pop_front() {
                    state.bytes -= frame.len();
                    return Some(frame);
                }
                if state.has_ended {
                    return None;
                }
            }
            self.changed.notified().await;
        }
    }
}

impl QueueState {
    /// Says whether there was room.
    fn push(&mut self, frame: StreamFrame, backlogs: &Backlogs, party: Party) -> bool {
        let StreamFrame { text, is_expendable } = frame;
        let is_large = text.len() > Budget::SMALL;
        let budget = if is_large { &backlogs.large } else { &backlogs.small };
        let is_behind = self.bytes > FREE_BACKLOG;
        // What a call cannot do without is left most of the budget.
        if is_expendable && is_behind && (self.bytes > LONG_BACKLOG || budget.held() > budget.total() / 4) {
            return true;
        }

        let mut charge = is_large.then(|| budget.charge(party, text.len()));
        if is_behind && !is_large {
            charge = budget.try_charge(party, text.len());
            if charge.is_none() {
                return false;
            }
        }
        self.bytes += text.len();
        self.frames.push_back((text, charge));
        true
    }
}
