//! One check of arguments against a compiled schema, in time and memory that grow no faster than they do.

use mcpq_protocol::{Outline, Violation};

use crate::compile::Validator;
use crate::instance::Instance;
use crate::meter::{Meter, Rounding};
use crate::violation::{bare_violation, violation};

/// The steps that a pass may take: these, and some for each byte of the arguments.
const BASE_STEPS: usize = 500_000;
const STEPS_PER_BYTE_TO_DECIDE: usize = 64;
/// Fewer, because this pass also keeps what it finds.
const STEPS_PER_BYTE_TO_EXPLAIN: usize = 4;
const MAX_VIOLATIONS: usize = 20;
/// Each error has a copy of the keys on its path.
const MAX_KEY_TO_EXPLAIN: usize = 256;
/// To say where a pattern has backtracked too long, the validator decodes all of the arguments.
const MAX_BYTES_TO_DECODE: usize = 64 << 10;

pub(crate) enum Finding {
    Fits,
    /// They fit, if half of a surrogate pair is taken for U+FFFD.
    BrokenText,
    Violations(Vec<Violation>),
    TooCostly,
}

/// `arguments` is valid JSON of bounded depth, with no key twice.
pub(crate) fn check(validator: &Validator, arguments: &str) -> Finding {
    let Some(outline) = Outline::of(arguments) else { return Finding::TooCostly };
    let steps = |per_byte: usize| arguments.len().saturating_mul(per_byte).saturating_add(BASE_STEPS);
    for rounding in [Rounding::Down, Rounding::Up] {
        let meter = Meter::new(steps(STEPS_PER_BYTE_TO_DECIDE), rounding);
        let is_valid = validator.compiled.is_valid(Instance { part: outline.root(), meter: &meter });
        if meter.has_run_out() {
            return Finding::TooCostly;
        }
        if !is_valid {
            let meter = Meter::new(steps(STEPS_PER_BYTE_TO_EXPLAIN), rounding);
            return Finding::Violations(explain(validator, &outline, &meter).unwrap_or_else(|| {
                vec![Violation { path: String::new(), cause: "value does not fit the schema".into() }]
            }));
        }
        if !meter.has_rounded() {
            break;
        }
    }
    if outline.has_broken_text() { Finding::BrokenText } else { Finding::Fits }
}

/// `None` if finding even the first violation costs too much.
fn explain(validator: &Validator, outline: &Outline<'_>, meter: &Meter) -> Option<Vec<Violation>> {
    let may_be_decoded = outline.root().onwards().len() <= MAX_BYTES_TO_DECODE;
    if outline.longest_key() > MAX_KEY_TO_EXPLAIN || (validator.backtracks && !may_be_decoded) {
        return None;
    }
    let mut errors = validator.compiled.iter_errors(Instance { part: outline.root(), meter });
    let first = errors.next()?;
    if meter.has_run_out() {
        // It was found in time, but what it says of alternatives may not have been.
        return meter.has_sound_error().then(|| vec![bare_violation(&first)]);
    }
    Some([first].into_iter().chain(errors).take(MAX_VIOLATIONS).map(|error| violation(&error)).collect())
}

#[cfg(test)]
mod tests {
    use mcpq_protocol::{Json, Validation};
    use serde_json::{Value, json};

    use super::*;
    use crate::compile::compile;

    fn validator(schema: &Value) -> std::sync::Arc<Validator> {
        compile(&Json::of(&json!({ "inputSchema": schema })), Validation::Strict).unwrap()
    }

    fn any_text(random: &mut fastrand::Rng, depth: usize) -> String {
        const SCALARS: [&str; 12] = [
            "null",
            "true",
            "false",
            "0",
            "-0",
            "1",
            "1.0",
            "1e0",
            "2.5",
            r#""a""#,
            r#""\u0061""#,
            r#""é😀""#,
        ];
        let (kind, length) = (if depth == 0 { 0 } else { random.u8(..3) }, random.usize(..4));
        let mut keys = ["a", r"\u0062", "cc"];
        random.shuffle(&mut keys);
        match kind {
            0 => SCALARS[random.usize(..SCALARS.len())].into(),
            1 => format!(
                "[{}]",
                (0..length).map(|_| any_text(random, depth - 1)).collect::<Vec<_>>().join(" ,")
            ),
            _ => {
                let members =
                    keys[..length].iter().map(|key| format!(r#""{key}": {}"#, any_text(random, depth - 1)));
                format!("{{{}}}", members.collect::<Vec<_>>().join(","))
            }
        }
    }

    #[test]
    fn text_in_place_is_judged_as_its_decoded_tree_is() {
        let schemas = json!([
            { "type": ["integer", "string", "null"], "maximum": 0, "maxLength": 1 },
            { "enum": [1, "a", null, [], [1], { "b": 0 }, { "a": true, "b": "a" }] },
            { "const": {} },
            { "uniqueItems": true, "maxItems": 2 },
            { "required": ["a", "b"], "properties": { "b": { "type": "number" } }, "additionalProperties": false },
            { "propertyNames": { "maxLength": 1 }, "minProperties": 1 },
            { "patternProperties": { "^c": { "type": "array" } }, "unevaluatedProperties": false },
            { "prefixItems": [{ "type": "boolean" }], "unevaluatedItems": false },
            { "contains": { "multipleOf": 1, "type": "number" }, "dependentRequired": { "a": ["cc"] } },
            { "oneOf": [{ "type": "array", "items": { "$ref": "#" } }, { "pattern": "^a$", "type": "string" }] },
            { "anyOf": [{ "properties": { "a": { "const": "a" } }, "required": ["a"] }, { "not": { "type": "object" } }] },
        ]);
        let mut random = fastrand::Rng::with_seed(1);
        for schema in schemas.as_array().unwrap() {
            let (in_place, on_trees) = (validator(schema), jsonschema::validator_for(schema).unwrap());
            let mut refused = 0;
            for _ in 0..2000 {
                let text = any_text(&mut random, 2);
                let errors = on_trees.iter_errors(&serde_json::from_str(&text).unwrap()).count();
                match check(&in_place, &text) {
                    Finding::Fits => assert_eq!(errors, 0, "{text} under {schema}"),
                    Finding::Violations(violations) => {
                        assert_eq!(violations.len(), errors, "{text} under {schema}")
                    }
                    Finding::BrokenText | Finding::TooCostly => {
                        panic!("{text} was not judged under {schema}")
                    }
                }
                refused += usize::from(errors > 0);
            }
            assert!((1..2000).contains(&refused), "{schema} refused {refused}");
        }
    }

    #[test]
    fn a_check_that_would_take_too_many_steps_ends_with_no_verdict() {
        let passes: Vec<_> = (0..300).map(|least| json!({ "items": { "minimum": -least } })).collect();
        let arguments = Json::of(&vec![0; 10_000]);
        assert!(matches!(
            check(&validator(&json!({ "allOf": passes })), arguments.as_str()),
            Finding::TooCostly
        ));
    }
}
