//! Listing and calling tools, in four plain shapes.

use axum::response::Response;
use http::StatusCode;
use mcpq_protocol::{Error, Json, Message, Object, Outcome, Request, code, message, method};
use serde_json::json;

use super::{Plain, Problem, ok, params};
use crate::http::reply;

impl Plain<'_> {
    /// `GET /mcp/tools/list`
    pub(super) async fn list(&self) -> Result<Response, Problem> {
        let (tools, _) = self.tools().await?;
        Ok(reply::json(
            StatusCode::OK,
            [r#"{"jsonrpc":"2.0","result":{"tools":"#, tools.as_str(), "}}"].concat(),
        ))
    }

    /// `POST /mcp/tools/call`
    pub(super) async fn call_as_mcp(&self) -> Result<Response, Problem> {
        let request = self.request()?;
        if request.method != method::CALL_TOOL {
            return Err(self.refuse(Error::MethodNotFound(request.method)));
        }
        let result = self.call(request.params.unwrap_or_else(Json::empty_object)).await?;
        Ok(reply::json(StatusCode::OK, message::response(Some(&request.id), Ok(&result))))
    }

    /// `GET /api/tools/discover`
    pub(super) async fn discover(&self) -> Result<Response, Problem> {
        let (tools, changed) = self.tools().await?;
        let describe = |tool: Object<'_>| {
            let mut described = Object::default();
            described.set("name", &tool.json("name"));
            described.set("description", &tool.string("description").unwrap_or_default());
            described.set("type", "api_tool");
            described.set("parameters", &tool.json("inputSchema"));
            described.to_json()
        };
        let tools: Vec<_> =
            tools.read::<Vec<Object<'_>>>().unwrap_or_default().into_iter().map(describe).collect();
        let mut body = Object::default();
        body.set("tools", &tools);
        body.set("totalCount", &tools.len());
        body.set("lastUpdated", &humantime::format_rfc3339_millis(changed).to_string());
        Ok(ok(&body))
    }

    /// `POST /api/tools/execute`
    pub(super) async fn execute(&self) -> Result<Response, Problem> {
        let body = self.object()?;
        let name = body
            .string("toolName")
            .ok_or_else(|| self.refuse(Error::InvalidParams("`toolName` must be a string".into())))?;
        Ok(ok(&self.call(params(&name, body.json("parameters"))).await?))
    }

    /// `POST /tools/{name}/call`
    pub(super) async fn call_by_path(&self) -> Result<Response, Problem> {
        let mut body = Object::default();
        body.put(
            "result",
            value_of(self.call(params(&self.segment(1), self.object()?.json("arguments"))).await?)?,
        );
        Ok(ok(&body))
    }

    /// `POST /`
    pub(super) async fn call_by_method(&self) -> Result<Response, Problem> {
        let request = self.request()?;
        let value = value_of(self.call(params(&request.method, request.params)).await?)?;
        Ok(reply::json(StatusCode::OK, message::response(Some(&request.id), Ok(&value))))
    }

    pub(super) fn object(&self) -> Result<Object<'_>, Problem> {
        self.body
            .object()
            .ok_or_else(|| self.refuse(Error::InvalidRequest("the body must be a JSON object".into())))
    }

    fn request(&self) -> Result<Request, Problem> {
        match Message::parse(self.body.as_str()) {
            Ok(Message::Request(request)) => Ok(request),
            Ok(_) => Err(self.refuse(Error::InvalidRequest("a request needs a `method` and an `id`".into()))),
            Err(malformed) => Err(self.refuse(malformed.error)),
        }
    }
}

/// The structured content if there is any, else the lone text, else the content list.
pub(super) fn plain_value(result: &Json) -> Json {
    let result = Object::or_empty(Some(result));
    let blocks = result.read::<Vec<Object<'_>>>("content").unwrap_or_default();
    let lone_text = || {
        blocks
            .first()
            .filter(|block| blocks.len() == 1 && block.string("type").as_deref() == Some("text"))?
            .json("text")
    };
    result
        .json("structuredContent")
        .filter(|it| it.as_str() != "null")
        .or_else(lone_text)
        .unwrap_or_else(|| Json::of(&blocks))
}

/// These shapes have no `isError`, so a tool's error must not look like its value.
fn value_of(result: Json) -> Result<Json, Problem> {
    let value = plain_value(&result);
    if Outcome::Result(result).label() == "ok" {
        return Ok(value);
    }
    let message = value.read::<String>().unwrap_or_else(|| "the tool reported an error".into());
    let error = Json::of(
        &json!({ "code": code::INTERNAL, "message": message, "data": { "isError": true, "result": value } }),
    );
    Err(Problem { status: StatusCode::UNPROCESSABLE_ENTITY, error, own: None })
}
