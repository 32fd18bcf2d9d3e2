//! `mcpq tools` and `mcpq call`.

mod prompt;
mod session;

use std::io::{IsTerminal, Read};
use std::process::ExitCode;

use mcpq_protocol::{Json, Object, code};
use mcpq_worker::Toolbox;
use serde_json::{Value, json};

pub(crate) use self::session::{Session, Source};
use crate::error::Error;
use crate::settings::CommonFlags;
use crate::terminal::{self, outln};

/// What a shell reports for SIGINT.
const INTERRUPTED: u8 = 130;

#[derive(clap::Args)]
pub(crate) struct List {
    /// Show this tool's description and schema
    name: Option<String>,
    #[command(flatten)]
    source: Source,
    /// Print definitions as JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(crate) struct Call {
    name: String,
    /// A JSON object, or - to read one from standard input. On a terminal, what is missing is asked for
    #[arg(value_name = "JSON")]
    arguments: Option<String>,
    #[command(flatten)]
    source: Source,
    /// Print the whole result or error as JSON
    #[arg(long)]
    json: bool,
}

impl List {
    pub(crate) async fn run(self, flags: &CommonFlags, toolboxes: Vec<Toolbox>) -> Result<ExitCode, Error> {
        let session = self.source.open(flags, toolboxes).await?;
        let (tools, whole) = (session.tools().await, session.check_servers());
        session.close().await;
        match (&self.name, tools?) {
            (None, tools) if self.json => outln!("{:#}", json!(tools)),
            (None, tools) => print_tools(&tools),
            (Some(name), tools) => {
                let tool = tools
                    .into_iter()
                    .find(|tool| tool["name"] == *name)
                    .ok_or_else(|| Error::Usage(format!("there is no tool named {name}")))?;
                if !self.json {
                    tool["description"]
                        .as_str()
                        .unwrap_or_default()
                        .lines()
                        .for_each(|line| outln!("{}", terminal::printable(line)));
                }
                outln!("{:#}", if self.json { &tool } else { &tool["inputSchema"] });
            }
        }
        whole.map(|()| ExitCode::SUCCESS)
    }
}

pub(crate) fn print_tools(tools: &[Value]) {
    let row = |tool: &Value| {
        let summary = tool["description"].as_str().unwrap_or_default().lines().next().unwrap_or_default();
        [tool["name"].as_str().unwrap_or_default().into(), summary.chars().take(100).collect()]
    };
    terminal::print_table(["TOOL", "DESCRIPTION"], tools.iter().map(row));
}

impl Call {
    pub(crate) async fn run(self, flags: &CommonFlags, toolboxes: Vec<Toolbox>) -> Result<ExitCode, Error> {
        let arguments = arguments(self.arguments)?;
        let session = self.source.open(flags, toolboxes).await?;
        let code = call(&session, &self.name, &arguments, self.json).await;
        session.close().await;
        code
    }
}

pub(crate) fn arguments(given: Option<String>) -> Result<Json, Error> {
    let mut text = given.unwrap_or_else(|| "{}".into());
    if text == "-" {
        text.clear();
        std::io::stdin().read_to_string(&mut text).map_err(Error::failed)?;
    }
    let arguments =
        Json::parse(&text).map_err(|cause| Error::Usage(format!("the arguments are not JSON: {cause}")))?;
    Some(arguments)
        .filter(|it| it.object().is_some())
        .ok_or_else(|| Error::Usage("the arguments must be a JSON object".into()))
}

pub(crate) async fn call(
    session: &Session,
    name: &str,
    arguments: &Json,
    as_json: bool,
) -> Result<ExitCode, Error> {
    let (mut arguments, schema) =
        (Object::or_empty(Some(arguments)), session.schema_to_prompt_for(name).await?);
    prompt::fill(&schema, &mut arguments)?;
    let mut params = Object::default();
    params.set("name", name);
    params.set("arguments", &arguments);
    params.set("_meta", &json!({ "progressToken": 1 }));
    let Some(response) = session.call(params.to_json()).await else { return Ok(INTERRUPTED.into()) };
    let (Ok(raw) | Err(raw)) = &response;
    let body: Value = raw.read().unwrap_or_default();
    match &response {
        _ if as_json => outln!("{raw:?}"),
        Ok(_) if body["content"][0].is_null() && !body["structuredContent"].is_null() => {
            outln!("{:#}", body["structuredContent"])
        }
        Ok(_) => body["content"].as_array().into_iter().flatten().for_each(print_block),
        Err(_) => eprintln!("mcpq: {}", terminal::printable(body["message"].as_str().unwrap_or_default())),
    }
    Ok(ExitCode::from(match response {
        Ok(_) => u8::from(body["isError"] == true),
        Err(_) if body["data"]["may_have_run"] == false => 3,
        Err(_) if body["code"] == code::INVALID_PARAMS => 2,
        Err(_) => 1,
    }))
}

fn print_block(block: &Value) {
    match block["text"].as_str().or(block["resource"]["text"].as_str()).or(block["uri"].as_str()) {
        Some(text) if std::io::stdout().is_terminal() => {
            text.lines().for_each(|line| outln!("{}", terminal::printable(line)))
        }
        Some(text) => outln!("{}", text.strip_suffix('\n').unwrap_or(text)),
        None => outln!(
            "[{} content; --json shows it]",
            terminal::printable(block["mimeType"].as_str().unwrap_or("binary"))
        ),
    }
}
