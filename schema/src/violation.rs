//! Says what is wrong with an argument.

use jsonschema::ValidationError;
use jsonschema::error::ValidationErrorKind;
use mcpq_protocol::Violation;
use serde_json::Value;

const MAX_ALTERNATIVES: usize = 8;
/// In characters.
const MAX_CAUSE: usize = 500;

const NO_ALTERNATIVE: &str = "value fits none of its alternatives";

pub(crate) fn violation(error: &ValidationError<'_>) -> Violation {
    at_place_of(error, &cause(error))
}

/// Without what is wrong for each alternative.
pub(crate) fn bare_violation(error: &ValidationError<'_>) -> Violation {
    match error.kind() {
        ValidationErrorKind::AnyOf { .. } | ValidationErrorKind::OneOfNotValid { .. } => {
            at_place_of(error, NO_ALTERNATIVE)
        }
        _ => violation(error),
    }
}

fn at_place_of(error: &ValidationError<'_>, cause: &str) -> Violation {
    let mut path = error.instance_path().to_string();
    if let ValidationErrorKind::Required { property: Value::String(name) } = error.kind() {
        path = format!("{path}/{}", name.replace('~', "~0").replace('/', "~1"));
    }
    Violation { path, cause: cause.chars().take(MAX_CAUSE).collect() }
}

/// Names what would be right, so that a model can mend its call. It never has the value, which may be a secret.
fn cause(error: &ValidationError<'_>) -> String {
    match error.kind() {
        ValidationErrorKind::AnyOf { context } | ValidationErrorKind::OneOfNotValid { context } => {
            let first_errors = context.iter().filter_map(|errors| errors.first()).take(MAX_ALTERNATIVES);
            let causes: Vec<_> = first_errors.map(|inner| cause_within(error, inner)).collect();
            format!("{NO_ALTERNATIVE}: {}", causes.join("; "))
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
