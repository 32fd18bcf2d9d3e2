//! The rest of the Rust interface: resources, prompts, questions, cancellation and notifications.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use mcpq::{Context, Output, Prompt, Resource, Tool, ToolError, Toolbox};
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::sync::watch;

/// Each worker has its own. Keep real notes where every worker can reach them.
static NOTES: LazyLock<watch::Sender<BTreeMap<String, String>>> = LazyLock::new(Default::default);

#[derive(Deserialize, JsonSchema)]
struct Note {
    title: String,
    text: String,
}

#[derive(Deserialize, JsonSchema)]
struct Title {
    /// Which note.
    title: String,
}

#[derive(Deserialize, JsonSchema)]
struct Confirmation {
    replace: bool,
}

async fn write(Note { title, text }: Note, call: Context) -> Result<Output, ToolError> {
    if NOTES.borrow().contains_key(&title) {
        let answer = call.elicit::<Confirmation>(&format!("Replace {title}?")).await?;
        if !answer.is_some_and(|answer| answer.replace) {
            return Err("the note was left as it is".into());
        }
    }
    NOTES.send_modify(|notes| drop(notes.insert(title, text)));
    Output::structured(&serde_json::json!({ "notes": NOTES.borrow().len() }))
}

/// If the caller gives up, this future is dropped, and its receiver with it.
async fn await_note(Title { title }: Title, _: Context) -> Result<String, ToolError> {
    Ok(NOTES.subscribe().wait_for(|notes| notes.contains_key(&title)).await?[&title].clone())
}

async fn read(Title { title }: Title, _: Context) -> Result<String, ToolError> {
    NOTES.borrow().get(&title).cloned().ok_or_else(|| "no such note".into())
}

async fn shorten(title: Title, call: Context) -> Result<String, ToolError> {
    Ok(format!("Shorten this note: {}", read(title, call).await?))
}

async fn forget(Title { title }: Title, _: Context) -> Result<(), ToolError> {
    NOTES.send_modify(|notes| drop(notes.remove(&title)));
    Ok(())
}

fn main() -> std::process::ExitCode {
    let waiting = async |_| Ok(NOTES.receiver_count().to_string());
    let notebook = Toolbox::new("notes")
        .tool(Tool::new("write", "Writes a note.", write).annotate("destructiveHint", true))
        .tool(Tool::new("await", "Waits until a note is written.", await_note).read_only())
        .resource(Resource::new("notes://waiting", "waiting", "How many calls wait for a note.", waiting))
        .resource(Resource::template("notes://note/{title}", "note", "One note.", read))
        .prompt(Prompt::new("shorten", "Asks for a shorter note.", shorten))
        .on_notification("notifications/notes/forget", forget);
    mcpq::main_with(vec![notebook])
}
