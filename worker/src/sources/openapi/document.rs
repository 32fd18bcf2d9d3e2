//! A description: its references, its operations, and where each is served.

use http::Method;
use mcpq_config::{Description, OpenApi};
use mcpq_protocol::ServerName;
use percent_encoding::percent_decode_str;
use serde_json::Value;
use url::Url;

const METHODS: [&str; 8] = ["get", "put", "post", "delete", "options", "head", "patch", "trace"];
const MAX_REFERENCE_HOPS: usize = 32;

/// The root of a Swagger 2.0 or OpenAPI 3 description.
pub(super) struct Document(Value);

/// One operation as the description has it, with the path and method that it stands under.
pub(super) struct OperationEntry<'a> {
    pub(super) method: Method,
    pub(super) path: &'a str,
    /// What all operations of the path share.
    pub(super) path_item: &'a Value,
    pub(super) operation: &'a Value,
}

/// Where an API key goes.
pub(super) struct ApiKeyScheme<'a> {
    /// `header`, `query` or `cookie`.
    pub(super) location: &'a str,
    pub(super) name: &'a str,
}

/// The items of an array, and none for any other value.
pub(super) fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

impl Document {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let root = parse_json_or_yaml(text)
            .map_err(|cause| format!("the description is neither JSON nor YAML: {cause}"))?;
        if root.get("openapi").is_none() && root.get("swagger").is_none() {
            return Err("this is no OpenAPI description: it has no `openapi` or `swagger`".into());
        }
        Ok(Self(root))
    }

    pub(super) fn is_swagger(&self) -> bool {
        self.0.get("swagger").is_some()
    }

    /// What a `$ref` points to, if that is in this document.
    pub(super) fn target(&self, reference: &str) -> Option<&Value> {
        let pointer = percent_decode_str(reference.strip_prefix('#')?).decode_utf8().ok()?;
        self.0.pointer(&pointer)
    }

    /// Follows `$ref`s within the document.
    pub(super) fn resolve<'a>(&'a self, mut value: &'a Value) -> Result<&'a Value, String> {
        for _ in 0..MAX_REFERENCE_HOPS {
            let Some(reference) = value["$ref"].as_str() else { return Ok(value) };
            value = self.target(reference).ok_or_else(|| format!("{reference} is not in this document"))?;
        }
        Err("references go round in a circle".into())
    }

    pub(super) fn operations(&self) -> impl Iterator<Item = OperationEntry<'_>> {
        let paths = self.0["paths"].as_object().into_iter().flatten();
        paths
            .filter(|(path, _)| !path.starts_with("x-"))
            .flat_map(move |(path, item)| self.operations_at(path, item))
    }

    fn operations_at<'a>(&'a self, path: &'a str, item: &'a Value) -> Vec<OperationEntry<'a>> {
        let path_item = self.resolve(item).unwrap_or_else(|cause| {
            tracing::warn!(path, cause, "a path is left out");
            item
        });
        let mut entries = Vec::new();
        for name in METHODS {
            if let Some(operation) = path_item.get(name)
                && let Ok(method) = name.to_uppercase().parse::<Method>()
            {
                entries.push(OperationEntry { method, path, path_item, operation });
            }
        }
        entries
    }

    /// An operation's own list under `key`, or else the document's.
    pub(super) fn list_for<'a>(&'a self, entry: &OperationEntry<'a>, key: &str) -> &'a [Value] {
        list(entry.operation.get(key).unwrap_or(&self.0[key]))
    }

    /// The URL that an operation's path is appended to.
    pub(super) fn base_url(&self, entry: &OperationEntry<'_>, settings: &OpenApi) -> Result<Url, String> {
        if let Some(base) = &settings.base_url {
            return Ok(base.expose().clone());
        }
        let fetched_from = match &settings.description {
            Description::Url(url) => Some(url.expose()),
            Description::Text(_) => None,
        };
        let declared = if self.is_swagger() {
            self.swagger_base_url(entry, fetched_from)
        } else {
            self.server_url(entry)
        };
        match Url::options().base_url(fetched_from).parse(&declared) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
            _ => Err("the description does not say where the API is; set `base_url`".into()),
        }
    }

    /// From `schemes`, `host` and `basePath`. Without a host it is relative.
    fn swagger_base_url(&self, entry: &OperationEntry<'_>, fetched_from: Option<&Url>) -> String {
        let base_path = self.0["basePath"].as_str().unwrap_or("/");
        let Some(host) = self.0["host"].as_str() else { return base_path.to_owned() };
        let mut schemes = list(&entry.operation["schemes"]);
        if schemes.is_empty() {
            schemes = list(&self.0["schemes"]);
        }
        let offered = ["https", "http"].into_iter().find(|scheme| schemes.contains(&Value::from(*scheme)));
        let scheme = offered.or(fetched_from.map(Url::scheme)).unwrap_or("https");
        format!("{scheme}://{host}{base_path}")
    }

    /// The first of the nearest `servers`, with each variable at its default. It may be relative.
    fn server_url(&self, entry: &OperationEntry<'_>) -> String {
        let nearest_first = [entry.operation, entry.path_item, &self.0];
        let server =
            nearest_first.into_iter().find_map(|level| level["servers"].get(0)).unwrap_or(&Value::Null);
        let mut url = server["url"].as_str().unwrap_or("/").to_owned();
        for (name, variable) in server["variables"].as_object().into_iter().flatten() {
            let value = match &variable["default"] {
                Value::String(text) => text.clone(),
                other => other.to_string(),
            };
            url = url.replace(&format!("{{{name}}}"), &value);
        }
        url
    }

    /// The first `apiKey` scheme that the operation requires, or else the first that there is.
    pub(super) fn api_key_scheme<'a>(&'a self, entry: &OperationEntry<'a>) -> Option<ApiKeyScheme<'a>> {
        let schemes = self.0["components"]["securitySchemes"]
            .as_object()
            .or(self.0["securityDefinitions"].as_object())?;
        let requirements = self.list_for(entry, "security").iter().filter_map(Value::as_object);
        let required =
            requirements.flat_map(|requirement| requirement.keys()).filter_map(|name| schemes.get(name));
        let scheme = required
            .chain(schemes.values())
            .filter_map(|scheme| self.resolve(scheme).ok())
            .find(|scheme| scheme["type"] == "apiKey")?;
        Some(ApiKeyScheme { location: scheme["in"].as_str()?, name: scheme["name"].as_str()? })
    }
}

impl OperationEntry<'_> {
    fn tags(&self) -> impl Iterator<Item = &str> {
        list(&self.operation["tags"]).iter().filter_map(Value::as_str)
    }

    pub(super) fn is_selected(&self, settings: &OpenApi) -> bool {
        settings.tags.as_ref().is_none_or(|tags| self.tags().any(|tag| tags.matches(tag)))
            && settings.paths.as_ref().is_none_or(|paths| paths.matches(self.path))
    }

    /// Its `operationId` or, where that is missing or says nothing, a name such as `get_pets_by_id`.
    pub(super) fn tool_name(&self, settings: &OpenApi) -> String {
        let name = match self.operation["operationId"].as_str() {
            Some(id) if is_descriptive(id) => id.to_owned(),
            _ => format!("{} {}", self.method.as_str().to_lowercase(), self.path.replace('{', " by ")),
        };
        let tag = if settings.group_by_tag { self.tags().next().unwrap_or_default() } else { "" };
        ServerName::from_label(&format!("{tag} {name}")).to_string()
    }
}

fn is_descriptive(operation_id: &str) -> bool {
    let is_hash = operation_id.len() >= 16 && operation_id.chars().all(|c| c.is_ascii_hexdigit() || c == '-');
    !is_hash && operation_id.contains(|c: char| c.is_ascii_alphabetic())
}

/// Text that looks like JSON may still be YAML. If it is neither, JSON's error is the one that helps.
fn parse_json_or_yaml(text: &str) -> Result<Value, String> {
    if !text.trim_start().starts_with('{') {
        return parse_yaml(text);
    }
    serde_json::from_str::<Value>(text).or_else(|cause| parse_yaml(text).map_err(|_| cause.to_string()))
}

fn parse_yaml(text: &str) -> Result<Value, String> {
    // The default budget refuses large descriptions; aliases have a bound of their own.
    let options = serde_saphyr::options! {
        budget: None,
        strict_booleans: true,
        with_snippet: false,
        duplicate_keys: serde_saphyr::DuplicateKeyPolicy::LastWins
    };
    serde_saphyr::from_str_with_options::<Value>(text, options).map_err(|cause| cause.to_string())
}
