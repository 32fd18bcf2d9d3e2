//! What a server sends while a request runs: progress and log lines to show, and questions for the user.

use mcpq_protocol::{Json, Message, Notification, Object, Request, Response, method};
use serde_json::{Value, json};

use super::prompt;
use crate::terminal::{exact, printable};

/// Prints progress or a log line on standard error.
pub(super) fn show(notification: &Notification) {
    let params: Value = notification.params.as_ref().and_then(Json::read).unwrap_or_default();
    let line = match notification.method.as_str() {
        method::PROGRESS if params["total"].is_null() => {
            format!("[{}] {}", params["progress"], as_text(&params["message"]))
        }
        method::PROGRESS => {
            format!("[{}/{}] {}", params["progress"], params["total"], as_text(&params["message"]))
        }
        method::LOG => format!("[{}] {}", as_text(&params["level"]), as_text(&params["data"])),
        _ => return,
    };
    eprintln!("{}", printable(line.trim_end()));
}

fn as_text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// Puts an elicitation to the user, and gives the response to send.
pub(super) async fn answer(Request { id, params, .. }: Request) -> Message {
    let result = match tokio::task::spawn_blocking(move || fill_form(params)).await {
        Ok(Some(result)) => result,
        Ok(None) | Err(_) => json!({ "action": "cancel" }),
    };
    Message::Response(Response { id: Some(id), body: Ok(Json::of(&result)) })
}

/// `None` if the user's answers cannot be read.
fn fill_form(params: Option<Json>) -> Option<Value> {
    let params: Value = params.and_then(|params| params.read()).unwrap_or_default();
    for line in params["message"].as_str().unwrap_or_default().lines() {
        eprintln!("{}", exact(line));
    }
    let mut content = Object::default();
    prompt::fill_all(&params["requestedSchema"], &mut content).ok()?;
    // A form with nothing to fill in is still a question.
    if content.is_empty() && !prompt::confirm().ok()? {
        return Some(json!({ "action": "decline" }));
    }
    Some(json!({ "action": "accept", "content": content }))
}
