//! A request's body that asks for room for each piece as it arrives.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use hyper::body::{Frame, SizeHint};

#[derive(Debug, thiserror::Error)]
#[error("the gateway has no room for this request just now: it holds too many bytes of others")]
pub(super) struct NoRoom;

/// The body fails once with [`NoRoom`] if `has_room` says no. The rest can then be read, to be thrown away.
pub(crate) fn metered(body: Body, has_room: impl Fn(usize) -> bool + Send + Unpin + 'static) -> Body {
    Body::new(Metered { body, has_room: Some(has_room) })
}

struct Metered<F> {
    body: Body,
    has_room: Option<F>,
}

impl<F: Fn(usize) -> bool + Unpin> HttpBody for Metered<F> {
    type Data = Bytes;
    type Error = axum::BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        if let Some(Ok(frame)) = &frame
            && let Some(data) = frame.data_ref()
            && self.has_room.take_if(|has_room| !has_room(data.len())).is_some()
        {
            return Poll::Ready(Some(Err(NoRoom.into())));
        }
        Poll::Ready(frame.map(|frame| frame.map_err(axum::Error::into_inner)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
