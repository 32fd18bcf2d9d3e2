//! The shapes in which model APIs take tools, make calls and want results.

use mcpq_protocol::{Json, Object, Outcome, exposed_name};
use serde_json::json;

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

    pub(super) fn message(self, id: &str, result: Result<Json, Problem>) -> Json {
        let failed = result.as_ref().map_or(true, |result| Outcome::Result(result.clone()).label() != "ok");
        let text = match &result {
            Ok(result) => text_of(result),
            Err(problem) => Object::or_empty(Some(&problem.error)).read("message").unwrap_or_default(),
        };
        // OpenAI's messages have no flag for it.
        let marked = || if failed { format!("Error: {text}") } else { text.clone() };
        match self {
            Self::ChatCompletions => {
                Json::of(&json!({ "role": "tool", "tool_call_id": id, "content": marked() }))
            }
            Self::Responses => {
                Json::of(&json!({ "type": "function_call_output", "call_id": id, "output": marked() }))
            }
            Self::Anthropic => {
                let content = result.ok().and_then(|result| with_images(&result, &text));
                let mut message = Object::default();
                message.set("type", "tool_result");
                message.set("tool_use_id", id);
                message.put("content", content.unwrap_or_else(|| Json::of(&text)));
                message.set("is_error", &failed);
                message.to_json()
            }
        }
    }
}

/// A result as text for a model. Binary content is named rather than spelt out in Base64.
fn text_of(result: &Json) -> String {
    let members = Object::or_empty(Some(result));
    let mut texts = blocks_of(&members).map(|block| describe_block(&block));
    let Some(first) = texts.next() else { return plain_value(result).as_str().into() };
    texts.fold(first, |all, text| all + "\n" + &text)
}

/// One at a time, and each only one level deep, since a tree of values can be a hundred times its text.
fn blocks_of<'a>(result: &'a Object<'_>) -> impl Iterator<Item = Object<'a>> {
    result.items("content").map(|block| serde_json::from_str(block.get()).unwrap_or_default())
}

fn describe_block(block: &Object<'_>) -> String {
    let resource = block.object("resource").unwrap_or_default();
    if let Some(text) = block.string("text").or(resource.string("text")).or(block.string("uri")) {
        return text.into();
    }
    let media_type = block.string("mimeType").or(resource.string("mimeType"));
    format!("[{}]", media_type.as_deref().unwrap_or("binary content"))
}

/// The text followed by the result's images, which Anthropic's results can hold. `None` if it has none.
fn with_images(result: &Json, text: &str) -> Option<Json> {
    const MEDIA_TYPES: [&str; 4] = ["image/png", "image/jpeg", "image/gif", "image/webp"];
    let mut content = Vec::new();
    for block in blocks_of(&result.object()?) {
        if block.string("type").as_deref() == Some("image")
            && let Some(media_type) = block.string("mimeType").filter(|given| MEDIA_TYPES.contains(&&**given))
        {
            let source = json!({ "type": "base64", "media_type": media_type, "data": block.string("data") });
            content.push(Json::of(&json!({ "type": "image", "source": source })));
        }
    }
    if content.is_empty() {
        return None;
    }
    content.insert(0, Json::of(&json!({ "type": "text", "text": text })));
    Some(Json::of(&content))
}
