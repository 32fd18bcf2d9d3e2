//! `mcpq tools` and `mcpq call`.

mod incoming;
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

// The exit codes of `mcpq call`, beside success and failure.
const BAD_ARGUMENTS: u8 = 2;
const REFUSED: u8 = 3;
/// What a shell reports for SIGINT.
const INTERRUPTED: u8 = 130;

const MAX_SUMMARY_CHARS: usize = 100;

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

/// How tools and results are printed.
#[derive(Clone, Copy)]
pub(crate) enum Format {
    Text,
    Json,
}

impl List {
    pub(crate) async fn run(self, flags: &CommonFlags, toolboxes: Vec<Toolbox>) -> Result<ExitCode, Error> {
        let session = self.source.open(flags, toolboxes).await?;
        let tools = session.tools().await;
        let servers_started = session.check_servers();
        session.close().await;

        let tools = tools?;
        let format = if self.json { Format::Json } else { Format::Text };
        match &self.name {
            Some(name) => print_tool(find_tool(&tools, name)?, format),
            None => print_tools(&tools, format),
        }
        servers_started?;
        Ok(ExitCode::SUCCESS)
    }
}

fn find_tool<'a>(tools: &'a [Value], name: &str) -> Result<&'a Value, Error> {
    let tool = tools.iter().find(|tool| tool["name"] == name);
    tool.ok_or_else(|| Error::Usage(format!("there is no tool named {name}")))
}

fn print_tool(tool: &Value, format: Format) {
    match format {
        Format::Json => outln!("{tool:#}"),
        Format::Text => {
            print_lines(tool["description"].as_str().unwrap_or_default());
            outln!("{:#}", tool["inputSchema"]);
        }
    }
}

pub(crate) fn print_tools(tools: &[Value], format: Format) {
    match format {
        Format::Json => outln!("{:#}", json!(tools)),
        Format::Text => terminal::print_table(["TOOL", "DESCRIPTION"], tools.iter().map(tool_row)),
    }
}

fn tool_row(tool: &Value) -> [String; 2] {
    let name = tool["name"].as_str().unwrap_or_default();
    let description = tool["description"].as_str().unwrap_or_default();
    let first_line = description.lines().next().unwrap_or_default();
    [name.to_owned(), first_line.chars().take(MAX_SUMMARY_CHARS).collect()]
}

impl Call {
    pub(crate) async fn run(self, flags: &CommonFlags, toolboxes: Vec<Toolbox>) -> Result<ExitCode, Error> {
        let arguments = read_arguments(self.arguments)?;
        let format = if self.json { Format::Json } else { Format::Text };
        let session = self.source.open(flags, toolboxes).await?;
        let outcome = call(&session, &self.name, &arguments, format).await;
        session.close().await;
        outcome
    }
}

/// `given` is a JSON object, or `-` for one on standard input.
pub(crate) fn read_arguments(given: Option<String>) -> Result<Json, Error> {
    let mut text = given.unwrap_or_else(|| "{}".into());
    if text == "-" {
        text.clear();
        std::io::stdin().read_to_string(&mut text).map_err(Error::failed)?;
    }
    let arguments =
        Json::parse(&text).map_err(|cause| Error::Usage(format!("the arguments are not JSON: {cause}")))?;
    if arguments.object().is_none() {
        return Err(Error::Usage("the arguments must be a JSON object".into()));
    }
    Ok(arguments)
}

/// Calls a tool and prints its response. On a terminal, it first prompts for missing arguments.
pub(crate) async fn call(
    session: &Session,
    name: &str,
    arguments: &Json,
    format: Format,
) -> Result<ExitCode, Error> {
    let schema = session.schema_to_prompt_for(name).await?;
    let mut arguments = Object::or_empty(Some(arguments));
    prompt::fill(&schema, &mut arguments)?;
    let mut params = Object::default();
    params.set("name", name);
    params.set("arguments", &arguments);
    params.set("_meta", &json!({ "progressToken": 1 }));
    let code = match session.call(params.to_json()).await {
        Some(Ok(result)) => report_result(&result, format),
        Some(Err(error)) => report_error(&error, format),
        None => ExitCode::from(INTERRUPTED),
    };
    Ok(code)
}

/// Prints a call's result, and gives the code to exit with.
fn report_result(raw: &Json, format: Format) -> ExitCode {
    let result: Value = raw.read().unwrap_or_default();
    match format {
        Format::Json => outln!("{raw:?}"),
        Format::Text => print_content(&result),
    }
    if result["isError"] == true { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}

/// Prints a call's JSON-RPC error, and gives the code to exit with.
fn report_error(raw: &Json, format: Format) -> ExitCode {
    let error: Value = raw.read().unwrap_or_default();
    let message = error["message"].as_str().unwrap_or_default();
    match format {
        Format::Json => outln!("{raw:?}"),
        Format::Text => eprintln!("mcpq: {}", terminal::printable(message)),
    }
    if error["data"]["may_have_run"] == false {
        ExitCode::from(REFUSED)
    } else if error["code"] == code::INVALID_PARAMS {
        ExitCode::from(BAD_ARGUMENTS)
    } else {
        ExitCode::FAILURE
    }
}

fn print_content(result: &Value) {
    if result["content"][0].is_null() && !result["structuredContent"].is_null() {
        outln!("{:#}", result["structuredContent"]);
    } else if let Some(blocks) = result["content"].as_array() {
        for block in blocks {
            print_block(block);
        }
    }
}

fn print_block(block: &Value) {
    let text = block["text"].as_str().or(block["resource"]["text"].as_str()).or(block["uri"].as_str());
    match text {
        Some(text) if std::io::stdout().is_terminal() => print_lines(text),
        Some(text) => outln!("{}", text.strip_suffix('\n').unwrap_or(text)),
        None => {
            let mime_type = block["mimeType"].as_str().unwrap_or("binary");
            outln!("[{} content; --json shows it]", terminal::printable(mime_type));
        }
    }
}

fn print_lines(text: &str) {
    for line in text.lines() {
        outln!("{}", terminal::printable(line));
    }
}
