//! Compresses large responses. A stream is never compressed, since that would hold its events back.

use std::io::Write;

use axum::body::HttpBody;
use axum::response::Response;
use flate2::Compression;
use flate2::write::GzEncoder;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, VARY};
use http::{HeaderMap, HeaderValue};
use http_body_util::BodyExt;

use super::accept::weighted_values;

/// Below this, compressing costs more time than sending does.
const MIN_SIZE: u64 = 16 << 10;

pub(crate) fn is_accepted(headers: &HeaderMap) -> bool {
    weighted_values(headers, ACCEPT_ENCODING).any(|(coding, weight)| {
        let quality = weight.strip_prefix("q=").and_then(|quality| quality.parse().ok());
        coding.eq_ignore_ascii_case("gzip") && quality != Some(0.)
    })
}

pub(crate) fn is_worth_it(response: &Response) -> bool {
    response.body().size_hint().exact().is_some_and(|length| length >= MIN_SIZE)
}

pub(crate) async fn gzip(response: Response) -> Response {
    let (mut parts, body) = response.into_parts();
    let plain = body.collect().await.map(|body| body.to_bytes()).unwrap_or_default();
    let input = plain.clone();
    let compressed = tokio::task::spawn_blocking(move || {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(&input).and_then(|()| encoder.finish())
    });
    let Ok(Ok(compressed)) = compressed.await else { return Response::from_parts(parts, plain.into()) };
    parts.headers.remove(CONTENT_LENGTH);
    parts.headers.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    parts.headers.append(VARY, HeaderValue::from_static("Accept-Encoding"));
    Response::from_parts(parts, compressed.into())
}
