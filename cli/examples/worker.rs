//! A worker with a tool of its own. It has mcpq's whole command line: `run`, `worker --redis URL`, `call`…

use mcpq::{Context, Output, Tool, ToolError, Toolbox};

#[derive(serde::Deserialize, schemars::JsonSchema)]
struct Share {
    /// How many cents there are.
    cents: u64,
    /// How many people share them.
    people: u64,
}

async fn share(Share { cents, people }: Share, call: Context) -> Result<Output, ToolError> {
    call.progress(1, Some(1), Some("counting"));
    Ok(format!("{} each, and {} left over", cents / people, cents % people).into())
}

fn main() -> std::process::ExitCode {
    let share = Tool::new("share", "Shares out a sum of money.", share).read_only();
    mcpq::main_with(vec![Toolbox::new("money").tool(share)])
}
