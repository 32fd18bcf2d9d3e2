//! Reads the JSON-RPC messages of an HTTP response, which is one JSON body or a stream of events.

use http::Response;
use http::header::CONTENT_TYPE;
use mcpq_http_client::{Body, next_chunk};
use mcpq_protocol::Message;
use mcpq_protocol::sse::Decoder;

use crate::client::request::{self, MAX_BODY};

/// Takes each message from the server.
pub(crate) type Sink<'a> = &'a (dyn Fn(Message) + Sync);

/// Gives `sink` the messages of a response, and says whether a JSON-RPC response was among them.
pub(super) async fn read_messages(
    response: Response<Body>,
    sink: Sink<'_>,
    last_event_id: &mut Option<String>,
) -> bool {
    if !is_event_stream(&response) {
        return request::read_whole(response).await.is_ok_and(|body| forward(&body, sink));
    }
    let mut body = response.into_body();
    let mut decoder = Decoder::new(MAX_BODY);
    let mut events = Vec::new();
    while let Ok(Some(data)) = next_chunk(&mut body).await {
        if decoder.feed(&data, &mut events).is_err() {
            break;
        }
        for event in events.drain(..) {
            if event.is_message() && forward(&event.data, sink) {
                return true;
            }
            if let Some(id) = event.id {
                *last_event_id = Some(id);
            }
        }
    }
    false
}

fn is_event_stream(response: &Response<Body>) -> bool {
    let content_type = response.headers().get(CONTENT_TYPE);
    content_type.is_some_and(|value| value.as_bytes().starts_with(b"text/event-stream"))
}

/// Gives `sink` the message in `bytes`, if there is one, and says whether it is a JSON-RPC response.
fn forward(bytes: &[u8], sink: Sink<'_>) -> bool {
    let Ok(message) = Message::parse(&String::from_utf8_lossy(bytes)) else { return false };
    let is_response = matches!(message, Message::Response(_));
    sink(message);
    is_response
}
