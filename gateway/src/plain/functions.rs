//! Function calling: tools in the shapes that model APIs take, and results as the messages to append.

use axum::response::Response;
use futures_util::future::join_all;
use mcpq_protocol::{Error, Json, Object, Outcome, exposed_name, nests_deeper_than};
use serde_json::{Value, json};

use super::tools::plain_value;
use super::{Plain, Problem, ok, params, query};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Vendor {
    OpenAi,
    Anthropic,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    ChatCompletions,
    Responses,
    Anthropic,
}

/// One of a model's calls.
struct Use {
    form: Form,
    id: String,
    name: String,
    /// JSON text, as far as the model got it right.
    arguments: String,
}

impl Plain<'_> {
    pub(super) async fn functions(&self, vendor: Vendor) -> Result<Response, Problem> {
        let form = match (vendor, query(self.uri, "format").as_deref()) {
            (Vendor::Anthropic, _) => Form::Anthropic,
            (_, None | Some("chat")) => Form::ChatCompletions,
            (_, Some("responses")) => Form::Responses,
            (_, Some(_)) => {
                return Err(self.refuse(Error::InvalidParams("`format` is chat or responses".into())));
            }
        };
        let (tools, _) = self.tools().await?;
        Ok(ok(&tools
            .read::<Vec<Object<'_>>>()
            .unwrap_or_default()
            .iter()
            .map(|tool| form.definition(tool))
            .collect::<Vec<_>>()))
    }

    /// Takes the calls as a list, or the message or response that holds them.
    pub(super) async fn function_calls(&self, vendor: Vendor) -> Result<Response, Problem> {
        let keys = if vendor == Vendor::OpenAi { &["tool_calls", "output"][..] } else { &["content"] };
        let list = self.body.object().map_or_else(
            || Some(self.body.clone()),
            |body| {
                // A message that only speaks has no such member.
                keys.iter()
                    .find_map(|key| body.json(key))
                    .or_else(|| body.has("role").then(|| Json::of(&[(); 0])))
            },
        );
        let shapeless = || {
            self.refuse(Error::InvalidRequest(format!(
                "the body must be a list of calls, or hold one in `{}`",
                keys.join("` or `")
            )))
        };
        let list = list.ok_or_else(shapeless)?;
        let items = list.read::<Option<Vec<Object<'_>>>>().ok_or_else(shapeless)?.unwrap_or_default();
        let uses: Vec<Use> = items.iter().filter_map(|item| Use::read(item, vendor)).collect();
        let limit = self.core.settings.load().limits.max_batch;
        if uses.len() > limit {
            return Err(self.refuse(Error::too_large(format!("a request may hold {limit} calls"))));
        }
        let names = self.real_names().await?;
        let messages = join_all(uses.iter().map(|it| self.run(it, &names))).await;
        Ok(match vendor {
            Vendor::Anthropic if !messages.is_empty() => {
                ok(&json!([{ "role": "user", "content": messages }]))
            }
            _ => ok(&messages),
        })
    }

    /// One server's endpoint keeps its own names, which a model API may refuse. These were respelt.
    async fn real_names(&self) -> Result<Vec<(String, String)>, Problem> {
        if !matches!(self.client.endpoint, crate::endpoint::Endpoint::Server(_)) {
            return Ok(Vec::new());
        }
        let (tools, _) = self.tools().await?;
        let names = tools
            .read::<Vec<Object<'_>>>()
            .unwrap_or_default()
            .into_iter()
            .filter_map(|tool| tool.read::<String>("name"));
        Ok(names.map(|name| (exposed_name("", &name), name)).filter(|(shown, real)| shown != real).collect())
    }

    async fn run(&self, it: &Use, names: &[(String, String)]) -> Value {
        let name = names.iter().find(|(shown, _)| *shown == it.name).map_or(&it.name, |(_, real)| real);
        let text = if it.arguments.trim().is_empty() { "{}" } else { &it.arguments };
        let result = match Json::parse(text) {
            _ if nests_deeper_than(text.as_bytes(), self.core.settings.load().limits.max_depth) => {
                Err(self.refuse(Error::too_large("the arguments nest too deep")))
            }
            Ok(arguments) => self.call(params(name, Some(arguments))).await,
            Err(cause) => {
                Err(self.refuse(Error::InvalidParams(format!("the arguments are not valid JSON: {cause}"))))
            }
        };
        it.form.message(&it.id, result)
    }
}

impl Use {
    /// `None` for an item that is no call, such as text or reasoning.
    fn read(item: &Object<'_>, vendor: Vendor) -> Option<Self> {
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
    fn definition(self, tool: &Object<'_>) -> Json {
        let (mut function, mut schema) = (Object::default(), tool.object("inputSchema").unwrap_or_default());
        schema.set_default("type", "object");
        schema.set_default("properties", &Object::default());
        function.set("name", &exposed_name("", &tool.string("name").unwrap_or_default()));
        function.set("description", &tool.string("description").unwrap_or_default());
        function.set(if self == Self::Anthropic { "input_schema" } else { "parameters" }, &schema);
        let mut wrapper = Object::default();
        wrapper.set("type", "function");
        match self {
            Self::Anthropic => return function.to_json(),
            Self::ChatCompletions => wrapper.set("function", &function),
            Self::Responses => {
                function.iter().for_each(|(key, value)| wrapper.put(key, value.into()));
                // The default there is strict, which most schemas are not written for.
                wrapper.set("strict", &false);
            }
        }
        wrapper.to_json()
    }

    fn message(self, id: &str, result: Result<Json, Problem>) -> Value {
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
    let describe = |block: &Value| match block["text"]
        .as_str()
        .or(block["resource"]["text"].as_str())
        .or(block["uri"].as_str())
    {
        Some(text) => text.to_owned(),
        None => format!(
            "[{}]",
            block["mimeType"].as_str().or(block["resource"]["mimeType"].as_str()).unwrap_or("binary content")
        ),
    };
    if blocks.is_empty() {
        plain_value(result).as_str().into()
    } else {
        blocks.iter().map(describe).collect::<Vec<_>>().join("\n")
    }
}

/// Anthropic's results can hold images.
fn with_images(result: &Json, text: &str) -> Option<Value> {
    let blocks: Vec<Value> = result.object()?.read("content")?;
    let is_image = |block: &&Value| {
        block["type"] == "image"
            && ["image/png", "image/jpeg", "image/gif", "image/webp"]
                .iter()
                .any(|it| block["mimeType"] == *it)
    };
    let image = |block: &Value| json!({ "type": "image", "source": { "type": "base64", "media_type": block["mimeType"], "data": block["data"] } });
    let images: Vec<_> = blocks.iter().filter(is_image).map(image).collect();
    (!images.is_empty())
        .then(|| [json!({ "type": "text", "text": text })].into_iter().chain(images).collect())
}
