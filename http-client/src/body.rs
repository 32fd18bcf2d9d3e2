//! Reads the body of a response, a chunk at a time or whole.

use bytes::Bytes;
use http::Response;
use http::header::CONTENT_ENCODING;
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};

use crate::decode::Decoder;
use crate::error::Error;

/// The body of a response, with any `Content-Encoding` undone.
pub struct Body {
    incoming: Incoming,
    decoder: Option<Box<Decoder>>,
}

impl Body {
    pub(crate) fn wrap(response: Response<Incoming>) -> Response<Self> {
        let decoder = response.headers().get(CONTENT_ENCODING).and_then(Decoder::for_encoding).map(Box::new);
        response.map(|incoming| Self { incoming, decoder })
    }

    /// Its length, if that is known before it is read.
    pub fn known_length(&self) -> Option<u64> {
        self.incoming.size_hint().exact().filter(|_| self.decoder.is_none())
    }
}

/// The next chunk of a body, or `None` at its end.
pub async fn next_chunk(body: &mut Body) -> Result<Option<Bytes>, Error> {
    let Some(decoder) = &mut body.decoder else { return next_frame(&mut body.incoming).await };
    loop {
        if let Some(decoded) = decoder.next()? {
            return Ok(Some(decoded));
        }
        match next_frame(&mut body.incoming).await? {
            Some(encoded) => decoder.feed(encoded),
            None => {
                decoder.end();
                return decoder.next();
            }
        }
    }
}

async fn next_frame(incoming: &mut Incoming) -> Result<Option<Bytes>, Error> {
    let frame = incoming.frame().await.transpose().map_err(|error| Error::interrupted(&error))?;
    Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
}

/// A whole body, or `None` if it is longer than `limit` once it is decoded.
pub async fn read_body(mut body: Body, limit: usize) -> Result<Option<Bytes>, Error> {
    let expected = usize::try_from(body.known_length().unwrap_or(0)).unwrap_or(usize::MAX);
    if expected > limit {
        return Ok(None);
    }
    let first = next_chunk(&mut body).await?.unwrap_or_default();
    if body.known_length() == Some(0) && first.len() <= limit {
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
