//! Fitting a server's answer to the caller's revision. An answer that fits is left byte for byte.

use serde_json::json;

use crate::{Era, Error, Json, Object, Outcome, Revision, code, method};

/// Adds what `revision` requires of a result, and recasts what it cannot express.
pub fn result(result: Json, method: &str, revision: Revision) -> Json {
    let edited = match revision {
        Revision::V2026_07_28 => for_stateless(&result, method),
        _ => for_handshake(&result, method, revision),
    };
    edited.unwrap_or(result)
}

fn for_stateless(result: &Json, method: &str) -> Option<Json> {
    let mut object = result.object()?;
    let mut edited = object.set_default("resultType", "complete");
    if method == method::READ_RESOURCE && object.string("resultType").as_deref() == Some("complete") {
        // The server promised nothing, so promise nothing.
        edited |= object.set_default("ttlMs", &0);
        edited |= object.set_default("cacheScope", "private");
    }
    edited.then(|| object.to_json())
}

fn for_handshake(result: &Json, method: &str, revision: Revision) -> Option<Json> {
    let may_hold = |word: &str| result.as_str().contains(word);
    let may_need_recast =
        revision < Revision::V2025_06_18 && (may_hold("resource_link") || may_hold("audio"));
    if !may_need_recast && !may_hold("structuredContent") {
        return None;
    }
    let mut object = result.object()?;
    let mut edited = false;
    if method == method::CALL_TOOL {
        edited |= wrap_structured_content(&mut object);
        if may_need_recast {
            edited |= object.edit_items("content", |block| recast(block, revision));
        }
    } else if method == method::GET_PROMPT && may_need_recast {
        edited |= object.edit_items("messages", |mut message| {
            let content = recast(message.object("content")?, revision)?;
            message.put("content", content);
            Some(message.to_json())
        });
    }
    edited.then(|| object.to_json())
}

/// Before 2026-07-28, structured content had to be an object.
fn wrap_structured_content(result: &mut Object<'_>) -> bool {
    let Some(value) = result.json("structuredContent") else { return false };
    if value.as_str().starts_with('{') || value.as_str() == "null" {
        return false;
    }
    let mut wrapper = Object::default();
    wrapper.put("result", value);
    result.set("structuredContent", &wrapper);
    true
}

/// Audio came in 2025-03-26 and resource links in 2025-06-18. Older clients reject a result that has them.
fn recast(block: Object<'_>, revision: Revision) -> Option<Json> {
    let text = |key| block.string(key).unwrap_or_default();
    let recast = match &*block.string("type")? {
        "resource_link" => json!({ "type": "text", "text": format!("[{}]({})", text("name"), text("uri")) }),
        "audio" if revision < Revision::V2025_03_26 => json!({
            "type": "resource",
            "resource": { "uri": "audio:inline", "mimeType": text("mimeType"), "blob": text("data") },
        }),
        _ => return None,
    };
    Some(Json::of(&recast))
}

/// A refusal of mcpq's own as an outcome. Later revisions report bad arguments as a result, for the model to read.
pub fn refusal(error: Error, revision: Revision) -> Outcome {
    if matches!(error, Error::InvalidArguments { .. }) && revision.reports_bad_arguments_as_results() {
        let report = json!({ "content": [{ "type": "text", "text": error.to_string() }], "isError": true });
        return Outcome::Result(result(Json::of(&report), method::CALL_TOOL, revision));
    }
    error.into()
}

/// The answer to `completion/complete` for something that has no completions.
pub fn no_completions() -> Json {
    Json::of(&json!({ "completion": { "values": [] } }))
}

/// Renumbers the errors whose code differs between the eras.
pub fn error(error: Json, method: &str, from: Era, to: Era) -> Json {
    let Some(mut object) = error.object() else { return error };
    let names_uri = || object.object("data").is_some_and(|data| data.has("uri"));
    let renumbered = match (object.read("code"), to) {
        (Some(code::RESOURCE_NOT_FOUND), Era::Stateless) => code::INVALID_PARAMS,
        (Some(code::URL_ELICITATION_REQUIRED), Era::Stateless) => code::INTERNAL,
        (Some(code::INVALID_PARAMS), Era::Handshake)
            if from == Era::Stateless && method == method::READ_RESOURCE && names_uri() =>
        {
            code::RESOURCE_NOT_FOUND
        }
        _ => return error,
    };
    object.set("code", &renumbered);
    object.to_json()
}

/// A tool's definition for the handshake era, whose output schemas describe objects only.
/// Any other schema is left out, since it would not fit the object in which [`result`] wraps the content.
pub fn tool_for_handshake(tool: &Json) -> Option<Json> {
    let mut object = tool.object()?;
    let schema = object.object("outputSchema")?;
    if schema.string("type").as_deref() == Some("object") {
        return None;
    }
    object.remove("outputSchema");
    Some(object.to_json())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn adapted(text: &str, method: &str, revision: Revision) -> String {
        result(Json::parse(text).unwrap(), method, revision).as_str().to_owned()
    }

    #[test]
    fn a_result_that_fits_is_untouched() {
        let text = r#"{ "resultType": "complete", "content": [ {"type":"audio"} ], "n": 0.60 }"#;
        assert_eq!(adapted(text, method::CALL_TOOL, Revision::V2026_07_28), text);
        assert_eq!(adapted(text, method::CALL_TOOL, Revision::V2025_03_26), text);
    }

    #[test]
    fn the_stateless_era_gets_a_result_type_and_cache_hints() {
        assert_eq!(
            adapted(r#"{"contents":[]}"#, method::READ_RESOURCE, Revision::V2026_07_28),
            r#"{"contents":[],"resultType":"complete","ttlMs":0,"cacheScope":"private"}"#
        );
    }

    #[test]
    fn older_revisions_get_content_that_they_know() {
        let text =
            r#"{"messages":[{"role":"user","content":{"type":"resource_link","name":"a","uri":"b://c"}}]}"#;
        assert_eq!(
            adapted(text, method::GET_PROMPT, Revision::V2025_03_26),
            r#"{"messages":[{"role":"user","content":{"text":"[a](b://c)","type":"text"}}]}"#
        );
        assert_eq!(
            adapted(r#"{"structuredContent":[1.0]}"#, method::CALL_TOOL, Revision::V2025_11_25),
            r#"{"structuredContent":{"result":[1.0]}}"#
        );
    }

    #[test]
    fn a_missing_resource_has_the_code_of_the_callers_era() {
        let renumber = |code: i64, from: Era| {
            let text = Json::of(&json!({ "code": code, "data": { "uri": "a://b" } }));
            error(text, method::READ_RESOURCE, from, from.other()).object().unwrap().read::<i64>("code")
        };
        assert_eq!(renumber(-32002, Era::Handshake), Some(-32602));
        assert_eq!(renumber(-32602, Era::Stateless), Some(-32002));
    }
}
