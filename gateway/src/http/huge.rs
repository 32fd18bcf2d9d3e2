//! Moves the work on a request off the main thread, once a huge body has arrived whole.
//!
//! Until then it stays: buffers that grow on many threads leave unused memory with each of them.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use hyper::body::{Frame, SizeHint};
use mcpq_bus::{HUGE, apart};

pub(crate) async fn apart_if_huge<W>(body: Body, work_on: impl FnOnce(Body) -> W) -> W::Output
where
    W: Future<Output: Send + 'static> + Send + 'static,
{
    let has_arrived = Arc::new(AtomicBool::new(false));
    let mut work = Box::pin(work_on(Body::new(Watched { body, read: 0, has_arrived: has_arrived.clone() })));
    let in_place = poll_fn(|context| {
        if has_arrived.load(Ordering::Relaxed) {
            Poll::Ready(None)
        } else {
            work.as_mut().poll(context).map(Some)
        }
    });
    match in_place.await {
        Some(output) => output,
        None => apart(work).await,
    }
}

/// Pauses once at the end of a huge body, so that its reader can be moved.
struct Watched {
    body: Body,
    read: usize,
    has_arrived: Arc<AtomicBool>,
}

impl HttpBody for Watched {
    type Data = Bytes;
    type Error = axum::BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        if self.has_arrived.load(Ordering::Relaxed) {
            return Poll::Ready(None);
        }
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        match &frame {
            Some(Ok(frame)) => self.read += frame.data_ref().map_or(0, Bytes::len),
            None if self.read > HUGE => {
                self.has_arrived.store(true, Ordering::Relaxed);
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
            _ => {}
        }
        Poll::Ready(frame.map(|frame| frame.map_err(axum::Error::into_inner)))
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
