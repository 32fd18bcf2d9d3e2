//! A description: its references, its operations, and where each is served.

use http::Method;
use mcpq_config::{Description, OpenApi};
use mcpq_protocol::ServerName;
use percent_encoding::percent_decode_str;
use serde_json::Value;
use url::Url;

const METHODS: [&str; 8] = ["get", "put", "post", "delete", "options", "head", "patch", "trace"];
const MAX_REFERENCE_HOPS: usize = 32;

pub(super) struct Document(pub(super) Value);

/// One operation, where it stands.
pub(super) struct Place<'a> {
    pub(super) method: Method,
    pub(super) path: &'a str,
    pub(super) item: &'a Value,
    pub(super) operation: &'a Value,
}

pub(super) fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

impl Document {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let yaml = || {
            // The default budget refuses large descriptions; aliases have a bound of their own.
            let options = serde_saphyr::options! { budget: None, strict_booleans: true, with_snippet: false, duplicate_keys: serde_saphyr::DuplicateKeyPolicy::LastWins };
            serde_saphyr::from_str_with_options::<Value>(text, options).map_err(|cause| cause.to_string())
        };
        let json = || serde_json::from_str(text).or_else(|cause| yaml().map_err(|_| cause.to_string()));
        let root = if text.trim_start().starts_with('{') { json() } else { yaml() }
            .map_err(|cause| format!("the description is neither JSON nor YAML: {cause}"))?;
        match root.get("openapi").or(root.get("swagger")) {
            Some(_) => Ok(Self(root)),
            None => Err("this is no OpenAPI description: it has no `openapi` or `swagger`".into()),
        }
    }

    pub(super) fn is_swagger(&self) -> bool {
        self.0.get("swagger").is_some()
    }

    pub(super) fn target(&self, reference: &str) -> Option<&Value> {
        self.0.pointer(&percent_decode_str(reference.strip_prefix('#')?).decode_utf8().ok()?)
    }

    /// Follows `$ref`s within the document.
    pub(super) fn resolve<'a>(&'a self, mut value: &'a Value) -> Result<&'a Value, String> {
        for _ in 0..MAX_REFERENCE_HOPS {
            let Some(reference) = value["$ref"].as_str() else { return Ok(value) };
            value = self.target(reference).ok_or_else(|| format!("{reference} is not in this document"))?;
        }
        Err("references go round in a circle".into())
    }

    pub(super) fn operations(&self) -> impl Iterator<Item = Place<'_>> {
        let items =
            self.0["paths"].as_object().into_iter().flatten().filter(|(path, _)| !path.starts_with("x-"));
        items.flat_map(move |(path, item)| {
            let item = self
                .resolve(item)
                .inspect_err(|cause| tracing::warn!(path, cause, "a path is left out"))
                .unwrap_or(item);
            let place = move |method: &str| {
                Some(Place {
                    method: method.to_uppercase().parse().ok()?,
                    path,
                    item,
                    operation: item.get(method)?,
                })
            };
            METHODS.into_iter().filter_map(place)
        })
    }

    /// The URL that an operation's path is appended to.
    pub(super) fn base_url(&self, place: &Place<'_>, settings: &OpenApi) -> Result<Url, String> {
        if let Some(base) = &settings.base_url {
            return Ok(base.expose().clone());
        }
        let fetched_from =
            if let Description::Url(url) = &settings.description { Some(url.expose()) } else { None };
        let declared = if self.is_swagger() {
            let schemes = [place.operation, &self.0]
                .into_iter()
                .map(|it| list(&it["schemes"]))
                .find(|it| !it.is_empty())
                .unwrap_or_default();
            let scheme = ["https", "http"]
                .into_iter()
                .find(|it| schemes.contains(&(*it).into()))
                .or(fetched_from.map(Url::scheme))
                .unwrap_or("https");
            let origin = self.0["host"].as_str().map(|host| format!("{scheme}://{host}")).unwrap_or_default();
            origin + self.0["basePath"].as_str().unwrap_or("/")
        } else {
            let server = [place.operation, place.item, &self.0]
                .into_iter()
                .find_map(|it| it["servers"].get(0))
                .unwrap_or(&Value::Null);
            let variables = server["variables"].as_object().into_iter().flatten();
            variables.fold(server["url"].as_str().unwrap_or("/").to_owned(), |url, (name, variable)| {
                url.replace(
                    &format!("{{{name}}}"),
                    &variable["default"]
                        .as_str()
                        .map_or_else(|| variable["default"].to_string(), String::from),
                )
            })
        };
        let url = Url::options()
            .base_url(fetched_from)
            .parse(&declared)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"));
        url.ok_or_else(|| "the description does not say where the API is; set `base_url`".into())
    }

    /// Where the API key goes for an operation: `header`, `query` or `cookie`, and under which name.
    pub(super) fn api_key_place(&self, place: &Place<'_>) -> Option<(&str, &str)> {
        let schemes = self.0["components"]["securitySchemes"]
            .as_object()
            .or(self.0["securityDefinitions"].as_object())?;
        let required = list(place.operation.get("security").unwrap_or(&self.0["security"]))
            .iter()
            .filter_map(Value::as_object);
        let candidates =
            required.flat_map(|it| it.keys()).filter_map(|name| schemes.get(name)).chain(schemes.values());
        let scheme = candidates
            .filter_map(|scheme| self.resolve(scheme).ok())
            .find(|scheme| scheme["type"] == "apiKey")?;
        scheme["in"].as_str().zip(scheme["name"].as_str())
    }
}

impl Place<'_> {
    fn tags(&self) -> impl Iterator<Item = &str> {
        list(&self.operation["tags"]).iter().filter_map(Value::as_str)
    }

    pub(super) fn is_selected(&self, settings: &OpenApi) -> bool {
        settings.tags.as_ref().is_none_or(|tags| self.tags().any(|tag| tags.matches(tag)))
            && settings.paths.as_ref().is_none_or(|paths| paths.matches(self.path))
    }

    /// Its `operationId`, or where that is missing or says nothing, such as `get_pets_by_id`.
    pub(super) fn name(&self, settings: &OpenApi) -> String {
        let is_hash = |id: &str| id.len() >= 16 && id.chars().all(|c| c.is_ascii_hexdigit() || c == '-');
        let id = self.operation["operationId"]
            .as_str()
            .filter(|id| !is_hash(id) && id.contains(|c: char| c.is_ascii_alphabetic()));
        let name = id.map_or_else(
            || format!("{} {}", self.method.as_str().to_lowercase(), self.path.replace('{', " by ")),
            String::from,
        );
        let tag = self.tags().next().filter(|_| settings.group_by_tag).unwrap_or_default();
        ServerName::from_label(&format!("{tag} {name}")).to_string()
    }
}
