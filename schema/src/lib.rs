//! Checks a tool's arguments against its input schema.
//!
//! A gateway does so to refuse a call early, and a worker because the gateway's catalog may be stale.

mod lenient;
mod violation;

use std::sync::OnceLock;

use jsonschema::{PatternOptions, ValidationError, Validator};
use mcpq_protocol::{Error, Json, Readings, Validation, Violation};
use serde_json::Value;

use self::violation::violation;

const MAX_VIOLATIONS: usize = 20;

/// One tool's input schema. It is compiled on first use: a catalog can hold thousands of tools that nobody calls.
pub struct Schema {
    validation: Validation,
    /// Or why it does not compile.
    validator: OnceLock<Result<Box<Validator>, String>>,
}

impl Schema {
    pub fn new(validation: Validation) -> Self {
        Self { validation, validator: OnceLock::new() }
    }

    /// Checks `arguments` for the tool that has the definition `tool`, and is called `name` by its caller.
    ///
    /// What cannot be checked is refused, unless the server checks its own arguments.
    pub fn check(&self, tool: &Json, name: &str, arguments: &Readings) -> Result<(), Error> {
        if self.validation == Validation::Off {
            return Ok(());
        }
        let is_strict = self.validation.is_strict();
        let validator = match self.validator.get_or_init(|| compile(tool, self.validation)) {
            Ok(validator) => validator,
            Err(_) if !is_strict => return Ok(()),
            Err(cause) => {
                return Err(Error::denied(format!(
                    "the tool's arguments cannot be checked, because {cause}"
                )));
            }
        };
        let violations = match arguments.values.iter().find(|value| !validator.is_valid(value)) {
            Some(value) => {
                validator.iter_errors(value).take(MAX_VIOLATIONS).map(|error| violation(&error)).collect()
            }
            None if is_strict && arguments.has_broken_text => {
                let cause = "a string is no Unicode text: it has half of a surrogate pair".into();
                vec![Violation { path: String::new(), cause }]
            }
            None => return Ok(()),
        };
        Err(Error::InvalidArguments { tool: name.into(), violations })
    }
}

/// Why a schema cannot be used, if it cannot.
pub fn fault_in(schema: &Value) -> Option<String> {
    build(schema).err().map(|error| describe(&error))
}

fn describe(error: &ValidationError<'_>) -> String {
    format!("its schema is not valid at {:?}: {}", error.instance_path().as_str(), error.masked())
}

/// Offline, so that a `$ref` reads no file and no URL.
fn options() -> jsonschema::ValidationOptions<'static> {
    jsonschema::options().offline().should_validate_formats(false)
}

fn build_in_linear_time(schema: &Value) -> Result<Validator, ValidationError<'static>> {
    options().with_pattern_options(PatternOptions::regex()).build(schema)
}

/// Only a lookaround or a backreference needs the engine that backtracks. Past its limit, a text does not match.
fn build(schema: &Value) -> Result<Validator, ValidationError<'static>> {
    build_in_linear_time(schema)
        .or_else(|_| options().with_pattern_options(PatternOptions::fancy_regex()).build(schema))
}

fn compile(tool: &Json, validation: Validation) -> Result<Box<Validator>, String> {
    let tool = tool.object();
    let built = read_schema(tool.as_ref().and_then(|tool| tool.json("inputSchema"))).and_then(|schema| {
        let built = if validation.is_strict() {
            build(&schema)
        } else {
            build_in_linear_time(&lenient::relax(&schema, |schema| build_in_linear_time(schema).is_ok()))
        };
        built.map(Box::new).map_err(|error| describe(&error))
    });
    if let Err(cause) = &built {
        let tool = tool.as_ref().and_then(|tool| tool.string("name"));
        let effect = if validation.is_strict() {
            "calls to it are refused"
        } else {
            "its arguments are passed on unchecked"
        };
        tracing::warn!(?tool, cause, "a tool's schema does not compile, so {effect}");
    }
    built
}

fn read_schema(schema: Option<Json>) -> Result<Value, String> {
    /// Compiling recurses.
    const MAX_DEPTH: usize = 128;
    let Some(schema) = schema else { return Ok(Value::Bool(true)) };
    if mcpq_protocol::nests_deeper_than(schema.as_str().as_bytes(), MAX_DEPTH) {
        return Err(format!("its schema nests more than {MAX_DEPTH} levels deep"));
    }
    let readings = Readings::of(schema.as_str()).ok_or("its schema cannot be read")?;
    // A limit that no `f64` can hold is the nearest one that can.
    Ok(schema.read().unwrap_or_else(|| readings.values[0].clone()))
}
