//! Reads the body of a response, a chunk at a time or whole.

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};

use crate::error::Error;

/// The next chunk of a body, or `None` at its end.
pub async fn next_chunk(body: &mut Incoming) -> Result<Option<Bytes>, Error> {
    let frame = body.frame().await.transpose().map_err(|error| Error::interrupted(&error))?;
    Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
}

/// A whole body, or `None` if it is longer than `limit`.
pub async fn read_body(mut body: Incoming, limit: usize) -> Result<Option<Bytes>, Error> {
    let expected = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    if expected > limit {
        return Ok(None);
    }
    let first = next_chunk(&mut body).await?.unwrap_or_default();
    if body.is_end_stream() {
        return Ok(Some(first));
    }
    let mut whole = Vec::with_capacity(expected);
    let mut chunk = Some(first);
    while let Some(bytes) = chunk {
        if whole.len() + bytes.len() > limit {
            return Ok(None);
        }
        whole.extend_from_slice(&bytes);
        chunk = next_chunk(&mut body).await?;
    }
    Ok(Some(whole.into()))
}
