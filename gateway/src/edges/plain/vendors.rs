//! The shapes in which model APIs take tools, make calls and want results.

use mcpq_protocol::{Json, Object, Outcome, exposed_name};
use serde_json::{Value, json};

use super::problem::Problem;
use super::tools::plain_value;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Vendor {
    OpenAi,
    Anthropic,
}

/// One API's shape. OpenAI has two.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    ChatCompletions,
    Responses,
    Anthropic,
}

/// One of a model's calls.
pub(super) struct FunctionCall {
    pub(super) form: Form,
    pub(super) id: String,
    pub(super) name: String,
    /// JSON text, as far as the model got it right.
    pub(super) arguments: String,
}

impl FunctionCall {
    /// `None` for an item that is no call, such as text or reasoning.
    pub(super) fn read(item: &Object<'_>, vendor: Vendor) -> Option<Self> {
        let (form, id, call, key) = match (vendor, item.string("type").as_deref(), item.object("function")) {
            (Vendor::Anthropic, Some("tool_use"), _) => (Form::Anthropic, "id", item.clone(), "input"),
            (Vendor::OpenAi, Some("function_call"), _) => {
                (Form::Responses, "call_id", item.clone(), "arguments")
            }
            (Vendor::OpenAi, _, Some(function)) => (Form::ChatCompletions, "id", function, "arguments"),
            _ => return None,
        };
        let arguments = call.read(key).or_else(|| Some(call.raw(key)?.get().to_owned())).unwrap_or_default();
        Some(Self {
            form,
            id: item.read(id).unwrap_or_default(),
            name: call.read("name").unwrap_or_default(),
            arguments,
        })
    }
}

impl Form {
    pub(super) fn definition(self, tool: &Object<'_>) -> Json {
        let mut schema = tool.object("inputSchema").unwrap_or_default();
        schema.set_default("type", "object");
        schema.set_default("properties", &Object::default());
        let mut function = Object::default();
        function.set("name", &exposed_name("", &tool.string("name").unwrap_or_default()));
        function.set("description", &tool.string("description").unwrap_or_default());
        function.set(if self == Self::Anthropic { "input_schema" } else { "parameters" }, &schema);
        let mut wrapper = Object::default();
        wrapper.set("type", "function");
        match self {
            Self::Anthropic => return function.to_json(),
            Self::ChatCompletions => wrapper.set("function", &function),
            Self::Responses => {
                for (key, value) in function.iter() {
                    wrapper.put(key, value.into());
                }
                // The default there is strict, which most schemas are not written for.
                wrapper.set("strict", &false);
            }
        }
        wrapper.to_json()
    }

    pub(super) fn message(self, id: &str, result: Result<Json, Problem>) -> Value {
        let failed = result.as_ref().map_or(true, |result| Outcome::Result(result.clone()).label() != "ok");
        let text = match &result {
            Ok(result) => text_of(result),
            Err(problem) => Object::or_empty(Some(&problem.error)).read("message").unwrap_or_default(),
        };
        // OpenAI's messages have no flag for it.
        let marked = || if failed { format!("Error: {text}") } else { text.clone() };
        match self {
            Self::ChatCompletions => json!({ "role": "tool", "tool_call_id": id, "content": marked() }),
            Self::Responses => json!({ "type": "function_call_output", "call_id": id, "output": marked() }),
            Self::Anthropic => {
                let content =
                    result.ok().and_then(|result| with_images(&result, &text)).unwrap_or(json!(text));
                json!({ "type": "tool_result", "tool_use_id": id, "content": content, "is_error": failed })
            }
        }
    }
}

/// A result as text for a model. Binary content is named rather than spelt out in Base64.
fn text_of(result: &Json) -> String {
    let blocks: Vec<Value> = Object::or_empty(Some(result)).read("content").unwrap_or_default();
    if blocks.is_empty() {
        return plain_value(result).as_str().into();
    }
    blocks.iter().map(describe_block).collect::<Vec<_>>().join("\n")
}

fn describe_block(block: &Value) -> String {
    let resource = &block["resource"];
    if let Some(text) = block["text"].as_str().or(resource["text"].as_str()).or(block["uri"].as_str()) {
        return text.into();
    }
    let media_type = block["mimeType"].as_str().or(resource["mimeType"].as_str());
    format!("[{}]", media_type.unwrap_or("binary content"))
}

/// The text followed by the result's images, which Anthropic's results can hold. `None` if it has none.
fn with_images(result: &Json, text: &str) -> Option<Value> {
    const MEDIA_TYPES: [&str; 4] = ["image/png", "image/jpeg", "image/gif", "image/webp"];
    let blocks: Vec<Value> = result.object()?.read("content")?;
    let mut content = vec![json!({ "type": "text", "text": text })];
    for block in &blocks {
        if block["type"] == "image" && MEDIA_TYPES.iter().any(|known| block["mimeType"] == *known) {
            let source = json!({ "type": "base64", "media_type": block["mimeType"], "data": block["data"] });
            content.push(json!({ "type": "image", "source": source }));
        }
    }
    (content.len() > 1).then(|| content.into())
}
