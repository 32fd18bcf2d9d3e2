//! Checks arguments against a tool's input schema.

use std::sync::OnceLock;

use jsonschema::error::ValidationErrorKind;
use jsonschema::{PatternOptions, ValidationError, Validator};
use mcpq_protocol::{Json, Validation, Violation};
use serde_json::Value;

use super::lenient;

const MAX_VIOLATIONS: usize = 20;
const MAX_ALTERNATIVES: usize = 8;
/// In characters.
const MAX_CAUSE: usize = 500;

/// Compiled on first use: a catalog can hold thousands of tools that nobody calls.
pub(crate) struct Schema {
    validation: Validation,
    validator: OnceLock<Option<Box<Validator>>>,
}

impl Schema {
    pub(super) fn new(validation: Validation) -> Self {
        Self { validation, validator: OnceLock::new() }
    }
    /// What is wrong with `arguments`. A schema that does not compile finds nothing wrong, and leaves
    /// the checking to the server.
    pub(crate) fn violations(&self, tool: &Json, arguments: &Value) -> Vec<Violation> {
        match self.validator.get_or_init(|| compile(tool, self.validation)) {
            Some(validator) if !validator.is_valid(arguments) => {
                validator.iter_errors(arguments).take(MAX_VIOLATIONS).map(|error| violation(&error)).collect()
            }
            _ => Vec::new(),
        }
    }
}

/// Offline, so that a `$ref` reads no file and no URL; and with the regex engine that runs in linear time.
fn build(schema: &Value) -> Result<Validator, ValidationError<'static>> {
    let options = jsonschema::options().offline().should_validate_formats(false);
    options.with_pattern_options(PatternOptions::regex()).build(schema)
}

fn compile(tool: &Json, validation: Validation) -> Option<Box<Validator>> {
    let tool = tool.object()?;
    let schema = match validation {
        Validation::Strict => tool.read("inputSchema")?,
        Validation::Lenient => lenient::relax(&tool.read("inputSchema")?, |schema| build(schema).is_ok()),
        Validation::Off => return None,
    };
    let report = |cause: ValidationError<'_>| {
        let tool = tool.string("name");
        let cause = cause.masked().to_string();
        tracing::warn!(
            ?tool,
            cause = cause.as_str(),
            "a tool's schema does not compile, so its arguments are passed on unchecked"
        );
    };
    build(&schema).map_err(report).ok().map(Box::new)
}

fn violation(error: &ValidationError<'_>) -> Violation {
    let mut path = error.instance_path().to_string();
    if let ValidationErrorKind::Required { property: Value::String(name) } = error.kind() {
        path = format!("{path}/{}", name.replace('~', "~0").replace('/', "~1"));
    }
    Violation { path, cause: cause(error).chars().take(MAX_CAUSE).collect() }
}

/// Names what would be right, so that a model can mend its call. It never has the value, which may be a secret.
fn cause(error: &ValidationError<'_>) -> String {
    match error.kind() {
        ValidationErrorKind::AnyOf { context } | ValidationErrorKind::OneOfNotValid { context } => {
            let first_errors = context.iter().filter_map(|errors| errors.first()).take(MAX_ALTERNATIVES);
            let causes: Vec<_> = first_errors.map(|inner| cause_within(error, inner)).collect();
            format!("value fits none of its alternatives: {}", causes.join("; "))
        }
        _ => simple_cause(error),
    }
}

fn cause_within(outer: &ValidationError<'_>, inner: &ValidationError<'_>) -> String {
    match inner.instance_path().as_str().strip_prefix(outer.instance_path().as_str()) {
        Some("") | None => simple_cause(inner),
        Some(path) => format!("{path}: {}", simple_cause(inner)),
    }
}

fn simple_cause(error: &ValidationError<'_>) -> String {
    match error.kind() {
        ValidationErrorKind::Enum { options } => format!("value is not one of {options}"),
        _ => error.masked().to_string(),
    }
}
