//! Routes for callers that have no MCP client. Each only decodes and renders: the call itself goes
//! through the same pipeline as any other.

mod functions;
mod tasks;
mod tools;

use std::sync::Arc;

use axum::response::Response;
use axum::routing::MethodFilter;
use http::StatusCode;
use mcpq_protocol::{
    Era, Error, Id, Json, Object, Outcome, Reason, Request, Revision, code, duplicate_key, method,
};

use self::functions::Vendor;
use crate::client::Client;
use crate::gateway::Core;
use crate::http::{Exchange, read_body, reply};
use crate::pipeline::{self, Channel, Flight, with_ask};

#[derive(Clone, Copy)]
pub(crate) enum Route {
    List,
    Call,
    Discover,
    Execute,
    CallByPath,
    CallByMethod,
    Functions(Vendor),
    FunctionCalls(Vendor),
    SubmitTask,
    Task,
    WatchTask,
    Description,
}

/// Each is served under every endpoint's base.
pub(crate) const ROUTES: [(&str, MethodFilter, Route); 14] = [
    ("/mcp/tools/list", MethodFilter::GET, Route::List),
    ("/mcp/tools/call", MethodFilter::POST, Route::Call),
    ("/api/tools/discover", MethodFilter::GET, Route::Discover),
    ("/api/tools/execute", MethodFilter::POST, Route::Execute),
    ("/tools/{tool}/call", MethodFilter::POST, Route::CallByPath),
    ("/", MethodFilter::POST, Route::CallByMethod),
    ("/openai/tools", MethodFilter::GET, Route::Functions(Vendor::OpenAi)),
    ("/openai/tool_calls", MethodFilter::POST, Route::FunctionCalls(Vendor::OpenAi)),
    ("/anthropic/tools", MethodFilter::GET, Route::Functions(Vendor::Anthropic)),
    ("/anthropic/tool_calls", MethodFilter::POST, Route::FunctionCalls(Vendor::Anthropic)),
    ("/tools/{tool}/tasks", MethodFilter::POST, Route::SubmitTask),
    ("/tasks/{task}", MethodFilter::GET.or(MethodFilter::DELETE), Route::Task),
    ("/tasks/{task}/events", MethodFilter::GET, Route::WatchTask),
    ("/openapi.json", MethodFilter::GET, Route::Description),
];

/// A JSON-RPC error with its HTTP status, whoever it is from.
struct Problem {
    status: StatusCode,
    error: Json,
    own: Option<Box<Error>>,
}

/// A request on one of these routes.
struct Plain<'a> {
    core: &'a Arc<Core>,
    client: &'a Client,
    uri: &'a http::Uri,
    body: Json,
}

pub(crate) async fn serve(
    route: Route,
    Exchange { core, client, method, uri, body }: Exchange<'_>,
) -> Response {
    // The last revision in which bad arguments are an error, and the first with structured content.
    client.caller.revision = Revision::V2025_06_18;
    if let Some(toolset) =
        query(uri, "toolset").filter(|_| client.endpoint == crate::endpoint::Endpoint::Merged)
    {
        client.endpoint = crate::endpoint::Endpoint::Toolset(toolset);
    }
    let read = async {
        let bytes = read_body(body, &client.headers, &core.settings.load_full().limits).await?;
        let text = std::str::from_utf8(&bytes)
            .map_err(|cause| Error::Parse(cause.to_string()))?
            .trim_start_matches('\u{feff}');
        let json = Json::parse(if text.trim().is_empty() { "{}" } else { text })
            .map_err(|cause| Error::Parse(cause.to_string()))?;
        // A model's calls are checked one by one, so that one bad call does not fail the others.
        match duplicate_key(text).filter(|_| !matches!(route, Route::FunctionCalls(_))) {
            Some(_) => Err(Error::InvalidRequest("a key occurs twice".into())),
            None => Ok(json),
        }
    };
    let body = read.await;
    let mut plain = Plain { core, client, uri, body: Json::empty_object() };
    let handled = match body {
        Err(error) => Err(plain.refuse(error)),
        Ok(body) => {
            plain.body = body;
            plain.handle(route, &method).await
        }
    };
    handled.unwrap_or_else(|problem| {
        let id = Object::or_empty(Some(&plain.body)).raw("id").and_then(Id::from_raw);
        let response =
            reply::json(problem.status, mcpq_protocol::message::response(id.as_ref(), Err(&problem.error)));
        problem.own.into_iter().fold(response, |response, error| reply::with_retry_after(response, &error))
    })
}

fn query(uri: &http::Uri, name: &str) -> Option<String> {
    url::form_urlencoded::parse(uri.query()?.as_bytes())
        .find(|(key, _)| key == name)
        .map(|(_, value)| value.into())
}

fn ok(body: &impl serde::Serialize) -> Response {
    reply::json(StatusCode::OK, Json::of(body).as_str().into())
}

impl Plain<'_> {
    async fn handle(&self, route: Route, method: &http::Method) -> Result<Response, Problem> {
        match route {
            Route::List => self.list().await,
            Route::Call => self.call_as_mcp().await,
            Route::Discover => self.discover().await,
            Route::Execute => self.execute().await,
            Route::CallByPath => self.call_by_path().await,
            Route::CallByMethod => self.call_by_method().await,
            Route::Functions(vendor) => self.functions(vendor).await,
            Route::FunctionCalls(vendor) => self.function_calls(vendor).await,
            Route::SubmitTask => self.submit_task().await,
            Route::Task => self.task(method == http::Method::DELETE).await,
            Route::WatchTask => self.watch_task().await,
            Route::Description => Ok(reply::json(StatusCode::OK, include_str!("openapi.json").into())),
        }
    }

    fn refuse(&self, error: Error) -> Problem {
        self.core.refused(self.client, None, &error);
        error.into()
    }

    /// The path's segment at this distance from its end, decoded.
    fn segment(&self, from_end: usize) -> String {
        percent_encoding::percent_decode_str(self.uri.path().rsplit('/').nth(from_end).unwrap_or_default())
            .decode_utf8_lossy()
            .into()
    }

    /// The definitions of the caller's tools, and when the catalog last changed.
    async fn tools(&self) -> Result<(Json, std::time::SystemTime), Problem> {
        let catalog = self.core.catalog_for(self.client, self.core.catalog.fresh().await?).await;
        Ok((
            crate::mcp::tool_list(catalog.view(&self.client.endpoint, Era::Handshake)?, self.client),
            catalog.made,
        ))
    }

    async fn dispatch(&self, params: Json, channel: Channel) -> Result<Flight, Problem> {
        let request = Request { id: Id::number(0), method: method::CALL_TOOL.into(), params: Some(params) };
        with_ask!(request, |ask| {
            let flight = pipeline::dispatch(self.core, self.client, ask, channel).await;
            Ok(flight.inspect_err(|error| self.core.refused(self.client, Some(ask), error))?)
        })
    }

    async fn call(&self, params: Json) -> Result<Json, Problem> {
        result_of(self.dispatch(params, Channel::Single).await?.outcome().await)
    }
}

fn params(name: &str, arguments: Option<Json>) -> Json {
    let mut params = Object::default();
    params.set("name", name);
    params.put("arguments", arguments.unwrap_or_else(Json::empty_object));
    params.to_json()
}

fn result_of(end: Result<Outcome, Error>) -> Result<Json, Problem> {
    match end? {
        Outcome::Result(result) => Ok(result),
        Outcome::Error(error) => {
            let status =
                status_of(Object::or_empty(Some(&error)).read("code")).unwrap_or(StatusCode::BAD_GATEWAY);
            Err(Problem { status, error, own: None })
        }
        Outcome::Failed(failure) => Err(Error::from(failure).into()),
        Outcome::Cancelled => Err(Error::from(Flight::left()).into()),
    }
}

fn status_of(code: Option<i64>) -> Option<StatusCode> {
    match code? {
        code::PARSE | code::INVALID_REQUEST | code::INVALID_PARAMS => Some(StatusCode::BAD_REQUEST),
        code::METHOD_NOT_FOUND => Some(StatusCode::NOT_FOUND),
        _ => None,
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        // Here a tool is what a method is to JSON-RPC.
        let error = if let Error::UnknownTool(name) = error { Error::MethodNotFound(name) } else { error };
        let status = match (&error, StatusCode::from_u16(error.http_status()).unwrap_or_default()) {
            (Error::Failed(failure), StatusCode::OK) => match failure.reason {
                Reason::Denied | Reason::ApprovalRequired => StatusCode::FORBIDDEN,
                Reason::Timeout => StatusCode::GATEWAY_TIMEOUT,
                Reason::StateLost => StatusCode::CONFLICT,
                // Clients retry a 503 by themselves, so it is kept for calls that did not run.
                _ if failure.may_have_run => StatusCode::BAD_GATEWAY,
                _ => StatusCode::SERVICE_UNAVAILABLE,
            },
            (_, StatusCode::OK) => status_of(Some(error.code())).unwrap_or(StatusCode::BAD_REQUEST),
            (_, status) => status,
        };
        Self { status, error: error.to_json(), own: Some(error.into()) }
    }
}
