//! The places in which a server gives its caller the URI of a resource.

use crate::json::{Json, Object};
use crate::meta;
use crate::revision::Revision;

/// Where the apps of older hosts name their page, beside `ui.resourceUri`.
const FLAT_PAGE_KEYS: [&str; 2] = ["ui/resourceUri", "openai/outputTemplate"];

/// What a URI is given as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mention {
    /// A link, an embedded resource or an app's page.
    Link,
    /// What a `resources/read` has read.
    Contents,
}

/// A quick test, which is never false for a result that has a URI.
pub fn may_be_in(result: &Json, revision: Revision) -> bool {
    let text = result.as_str();
    text.contains(r#""uri""#) || text.contains("ui:") || (has_links_as_text(revision) && text.contains("]("))
}

/// Links came in 2025-06-18, and [`adapt`](crate::adapt) makes them text for older clients.
fn has_links_as_text(revision: Revision) -> bool {
    revision < Revision::V2025_06_18
}

/// A result with each URI replaced for which `replace` gives another. `None` if there is no such URI.
pub fn replace_in_result(
    result: &Json,
    revision: Revision,
    mut replace: impl FnMut(&str, Mention) -> Option<String>,
) -> Option<Json> {
    let mut result = result.object()?;
    let mut edited = result
        .edit_items("contents", |contents| replace_uri(contents, &mut |uri| replace(uri, Mention::Contents)));
    let mut replace = |uri: &str| replace(uri, Mention::Link);
    edited |= result.edit_items("content", |block| replace_in_block(block, revision, &mut replace));
    edited |= result.edit_items("messages", |mut message| {
        let block = replace_in_block(message.object("content")?, revision, &mut replace)?;
        message.put("content", block);
        Some(message.to_json())
    });
    edited |= replace_pages(&mut result, &mut replace);
    edited.then(|| result.to_json())
}

/// Replaces the pages that a tool's definition or result names for its app. Says whether it did.
pub fn replace_pages(object: &mut Object<'_>, replace: &mut impl FnMut(&str) -> Option<String>) -> bool {
    let Some(mut tags) = object.nested(meta::KEY) else { return false };
    let mut edited = false;
    for key in FLAT_PAGE_KEYS {
        edited |= replace_member(&mut tags, key, replace);
    }
    if let Some(mut ui) = tags.nested("ui")
        && replace_member(&mut ui, "resourceUri", replace)
    {
        tags.put("ui", ui.to_json());
        edited = true;
    }
    if edited {
        object.put(meta::KEY, tags.to_json());
    }
    edited
}

fn replace_in_block(
    mut block: Object<'_>,
    revision: Revision,
    replace: &mut impl FnMut(&str) -> Option<String>,
) -> Option<Json> {
    match block.string("type")?.into_owned().as_str() {
        "resource_link" => return replace_uri(block, replace),
        "resource" => {
            let resource = replace_uri(block.object("resource")?, replace)?;
            block.put("resource", resource);
        }
        "text" if has_links_as_text(revision) => {
            let text = block.string("text")?;
            let (name, uri) = text.strip_prefix('[')?.strip_suffix(')')?.split_once("](")?;
            if text.contains('\n') || uri.contains("](") || !uri.contains(':') {
                return None;
            }
            let link = format!("[{name}]({})", replace(uri)?);
            block.set("text", &link);
        }
        _ => return None,
    }
    Some(block.to_json())
}

fn replace_uri(mut object: Object<'_>, replace: &mut impl FnMut(&str) -> Option<String>) -> Option<Json> {
    replace_member(&mut object, "uri", replace).then(|| object.to_json())
}

fn replace_member<'a>(
    object: &mut Object<'a>,
    key: &'a str,
    replace: &mut impl FnMut(&str) -> Option<String>,
) -> bool {
    let Some(other) = object.string(key).and_then(|uri| replace(&uri)) else { return false };
    object.set(key, &other);
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    fn replaced(result: &str, revision: Revision) -> Option<String> {
        let result = Json::parse(result).unwrap();
        let edited =
            replace_in_result(&result, revision, |uri, _| (uri != "a://kept").then(|| uri.to_uppercase()))?;
        assert!(may_be_in(&result, revision));
        Some(edited.as_str().into())
    }

    #[test]
    fn each_place_of_a_uri_is_replaced_and_nothing_else() {
        for result in [
            r#"{"content":[{"type":"resource_link","uri":"URI","n":0.60}],"structuredContent":{"uri":"a://b"}}"#,
            r#"{"content":[{"type":"resource","resource":{"uri":"URI","text":"a://b"}}]}"#,
            r#"{"messages":[{"role":"user","content":{"type":"resource_link","uri":"URI"}}]}"#,
            r#"{"contents":[{"uri":"a://kept"},{"uri":"URI"}]}"#,
            r#"{"_meta":{"ui":{"resourceUri":"URI"},"ui/resourceUri":"URI"}}"#,
        ] {
            let edited = replaced(&result.replace("URI", "ui://b"), Revision::V2025_11_25);
            assert_eq!(edited, Some(result.replace("URI", "UI://B")));
        }
    }

    #[test]
    fn text_is_a_link_only_where_links_were_made_text() {
        let result = r#"{"content":[{"type":"text","text":"[b](a://b)"}]}"#;
        assert_eq!(replaced(result, Revision::V2025_03_26), Some(result.replace("a://b", "A://B")));
        assert_eq!(replaced(result, Revision::V2025_06_18), None);
        assert_eq!(replaced(&result.replace("[b]", "see [b]"), Revision::V2025_03_26), None);
    }
}
