//! What mcpq serves when it has no configuration.

use std::time::Duration;

use mcpq_worker::{Context, Prompt, Resource, Tool, ToolError, Toolbox};
use schemars::JsonSchema;
use serde::Deserialize;

const ABOUT: &str = "mcpq is serving its demo tools. Give it a configuration file to serve your own.";

pub(crate) fn toolbox() -> Toolbox {
    Toolbox::new("demo")
        .configure(|server| server.prefix.clear())
        .tool(
            Tool::new("echo", "Gives back the text that it is given.", async |echo: Echo, _| Ok(echo.text))
                .read_only(),
        )
        .tool(Tool::new("slow", "Takes its time, and reports progress.", slow).read_only())
        .tool(Tool::new("convert_temp", "Converts between Celsius and Fahrenheit.", convert_temp).read_only())
        .resource(Resource::new("demo://about", "about", "What this server is.", async |_| Ok(ABOUT)))
        .resource(Resource::template(
            "demo://greetings/{name}",
            "greeting",
            "A greeting for anyone.",
            async |person: Person, _| Ok(format!("Hello, {}!", person.name)),
        ))
        .prompt(Prompt::new("greet", "Asks the model to greet someone.", async |person: Person, _| {
            Ok(format!("Write a short, warm greeting for {}.", person.name))
        }))
}

#[derive(Deserialize, JsonSchema)]
struct Echo {
    /// The text to give back.
    text: String,
}

#[derive(Deserialize, JsonSchema)]
struct Person {
    /// Who to greet.
    name: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(default)]
struct Slow {
    /// How long to take.
    #[schemars(range(min = 0, max = 55))]
    seconds: f64,
    /// How many times to report progress.
    #[schemars(range(min = 1, max = 1000))]
    steps: u32,
}

impl Default for Slow {
    fn default() -> Self {
        Self { seconds: 2., steps: 5 }
    }
}

async fn slow(Slow { seconds, steps }: Slow, call: Context) -> Result<String, ToolError> {
    for step in 1..=steps {
        tokio::time::sleep(Duration::try_from_secs_f64(seconds)? / steps).await;
        call.progress(step.into(), Some(steps.into()), None);
    }
    Ok(format!("Done after {steps} steps."))
}

#[derive(Deserialize, JsonSchema)]
struct Temperature {
    /// The temperature to convert.
    value: f64,
    /// The unit that it is in.
    #[serde(default)]
    unit: Unit,
}

#[derive(Default, Deserialize, serde::Serialize, JsonSchema)]
enum Unit {
    #[default]
    C,
    F,
}

async fn convert_temp(Temperature { value, unit }: Temperature, _: Context) -> Result<String, ToolError> {
    Ok(match unit {
        Unit::C => format!("{value:?} °C = {:.2} °F", value * 9. / 5. + 32.),
        Unit::F => format!("{value:?} °F = {:.2} °C", (value - 32.) * 5. / 9.),
    })
}
