//! Qualified URIs. Where servers are merged, a URI that would lead to another server than its own is given out
//! with the name of its own in front.

use mcpq_protocol::ServerName;

const PREFIX: &str = "mcpq://";
/// Clients show an app's page only if it has this scheme.
const PAGE_SCHEME: &str = "ui://";
const PAGE_PREFIX: &str = "ui://mcpq/";

/// It works for a template too.
pub(crate) fn qualify(server: &ServerName, uri: &str) -> String {
    let prefix = if uri.starts_with(PAGE_SCHEME) { PAGE_PREFIX } else { PREFIX };
    format!("{prefix}{server}/{uri}")
}

/// The name of the server and its own URI, if `uri` has the form of a qualified one.
pub(super) fn split(uri: &str) -> Option<(&str, &str)> {
    uri.strip_prefix(PREFIX).or_else(|| uri.strip_prefix(PAGE_PREFIX))?.split_once('/')
}

/// What `server` calls the resource that a caller knows as `uri`.
pub(crate) fn at_server<'a>(uri: &'a str, server: &ServerName) -> &'a str {
    match split(uri) {
        Some((name, own)) if name == server.as_str() => own,
        _ => uri,
    }
}

/// A template without the names of its variables. Two of one shape match the same URIs.
pub(super) fn shape(template: &str) -> String {
    let mut parts = template.split('{');
    let mut shape = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        shape.push_str("{}");
        shape.push_str(part.split_once('}').map_or(part, |(_, literal)| literal));
    }
    shape
}

/// Whether clients may fetch it by themselves.
pub(super) fn is_on_web(uri: &str) -> bool {
    uri.starts_with("https://") || uri.starts_with("http://")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_qualified_uri_gives_back_its_server_and_its_own() {
        let server = ServerName::from_label("staging");
        for uri in ["db://a/b?c#d", "ui://page", "urn:a", "mcpq://prod/db://a"] {
            let qualified = qualify(&server, uri);
            assert_eq!(split(&qualified), Some(("staging", uri)));
            assert_eq!(qualified.starts_with("ui://"), uri.starts_with("ui://"));
        }
    }

    #[test]
    fn templates_that_differ_only_in_their_variables_have_one_shape() {
        assert_eq!(shape("db://{table}/{+id}.json"), shape("db://{a}/{b}.json"));
        assert_ne!(shape("db://{table}/rows"), shape("db://{table}/columns"));
    }
}
