//! One operation: its tool's definition, and where each argument goes in the request.

use http::Method;
use mcpq_config::{OpenApi, Secret};
use serde_json::{Map, Value, json};
use url::Url;

use super::arguments::Arguments;
use super::body::Body;
use super::document::{Document, OperationEntry, list};
use super::location::Location;
use super::schema::{Converter, clip};
use super::style::Style;

const MAX_DESCRIPTION: usize = 2000;
/// The specification has these ignored, or they belong to the connection.
const RESERVED_HEADERS: [&str; 7] =
    ["accept", "content-type", "authorization", "host", "content-length", "transfer-encoding", "connection"];

pub(super) struct Operation {
    pub(super) method: Method,
    pub(super) base: Url,
    pub(super) path: String,
    pub(super) parameters: Vec<Parameter>,
    pub(super) body: Option<Body>,
    pub(super) accept: Option<String>,
    pub(super) api_key: Option<ApiKey>,
    /// Without a name. It is taken out once it is listed.
    pub(super) definition: Value,
}

pub(super) struct Parameter {
    /// Its name among the tool's arguments.
    pub(super) argument: String,
    /// Its name in the request.
    pub(super) name: String,
    pub(super) location: Location,
    pub(super) style: Style,
    required: bool,
}

/// The configured key, and the parameter that carries it.
pub(super) struct ApiKey {
    pub(super) parameter: Parameter,
    pub(super) value: Secret,
}

impl Parameter {
    /// A required parameter that the description does not list.
    fn implied(argument: String, name: &str, location: Location) -> Self {
        Self { argument, name: name.into(), location, style: Style::default_for(location), required: true }
    }
}

impl ApiKey {
    fn read(
        document: &Document,
        entry: &OperationEntry<'_>,
        settings: &OpenApi,
    ) -> Result<Option<Self>, String> {
        let Some(value) = &settings.api_key else { return Ok(None) };
        let scheme = document
            .api_key_scheme(entry)
            .ok_or("there is an `api_key`, but no apiKey scheme says where it goes; use `headers`")?;
        let location = Location::parse(scheme.location).ok_or("the apiKey scheme has no known `in`")?;
        let parameter = Parameter::implied("api_key".into(), scheme.name, location);
        Ok(Some(Self { parameter, value: value.clone() }))
    }
}

impl Operation {
    pub(super) fn read(
        document: &Document,
        entry: &OperationEntry<'_>,
        settings: &OpenApi,
    ) -> Result<Self, String> {
        let path = entry.path.split('#').next().unwrap_or_default().trim_start_matches('/');
        let mut operation = Self {
            method: entry.method.clone(),
            base: document.base_url(entry, settings)?,
            path: format!("/{path}"),
            parameters: Vec::new(),
            body: None,
            accept: accept(document, entry),
            api_key: ApiKey::read(document, entry, settings)?,
            definition: Value::Null,
        };

        let mut arguments = Arguments::default();
        let mut converter = Converter::new(document);
        let declared = parameters(document, entry)?;
        for parameter in &declared {
            operation.add_parameter(parameter, document, settings, &mut arguments, &mut converter);
        }
        operation.add_undeclared_parameters(&mut arguments);
        operation.body = Body::read(document, entry, &declared, &mut arguments, &mut converter)?;
        operation.definition = definition(entry, arguments);
        Ok(operation)
    }

    fn add_parameter<'a>(
        &mut self,
        parameter: &'a Value,
        document: &Document,
        settings: &OpenApi,
        arguments: &mut Arguments,
        converter: &mut Converter<'a>,
    ) {
        let name = parameter["name"].as_str().unwrap_or_default();
        let location_name = parameter["in"].as_str().unwrap_or_default();
        let Some(location) = Location::parse(location_name) else {
            if !matches!(location_name, "body" | "formData") {
                tracing::warn!(parameter = name, "a parameter is left out: its `in` is unknown");
            }
            return;
        };
        if self.is_reserved(name, location, settings) {
            return;
        }
        // Swagger has a schema's keywords on the parameter itself.
        let declared_schema = if document.is_swagger() {
            parameter
        } else {
            let media = parameter["content"].as_object().and_then(|content| content.values().next());
            &media.unwrap_or(parameter)["schema"]
        };
        let mut schema = converter.convert(declared_schema);
        if let Some(description) = parameter["description"].as_str() {
            schema.insert("description".into(), clip(description, MAX_DESCRIPTION / 2).into());
        }
        let required = parameter["required"] == true || location == Location::Path;
        let argument = arguments.add(name, location_name, schema, required);
        let style = Style::of(parameter, location, document.is_swagger());
        self.parameters.push(Parameter { argument, name: name.into(), location, style, required });
    }

    /// Whether mcpq or the configuration sets this parameter, so that it is not a caller's to choose.
    fn is_reserved(&self, name: &str, location: Location, settings: &OpenApi) -> bool {
        if let Some(key) = &self.api_key
            && key.parameter.location == location
            && key.parameter.name.eq_ignore_ascii_case(name)
        {
            return true;
        }
        let header = name.to_lowercase();
        location == Location::Header
            && (RESERVED_HEADERS.contains(&header.as_str())
                || settings.credentials.headers.contains_key(&header)
                || settings.credentials.forward_headers.contains(&header))
    }

    /// A variable of the path that no parameter describes still needs a value.
    fn add_undeclared_parameters(&mut self, arguments: &mut Arguments) {
        for after_brace in self.path.split('{').skip(1) {
            let Some((name, _)) = after_brace.split_once('}') else { continue };
            let is_declared = self
                .parameters
                .iter()
                .any(|parameter| parameter.location == Location::Path && parameter.name == name);
            if !is_declared {
                let schema = Map::from_iter([("type".into(), "string".into())]);
                let argument = arguments.add(name, "path", schema, true);
                self.parameters.push(Parameter::implied(argument, name, Location::Path));
            }
        }
    }

    /// Its path as a URI template, if it is a GET that needs nothing but its path.
    pub(super) fn uri_template(&self) -> Option<String> {
        if self.method != Method::GET {
            return None;
        }
        let mut template = self.path.clone();
        for Parameter { argument, name, location, required, .. } in &self.parameters {
            if *location == Location::Path {
                template = template.replace(&format!("{{{name}}}"), &format!("{{{argument}}}"));
            } else if *required {
                return None;
            }
        }
        Some(template)
    }
}

/// The operation's own, and those of its path that it does not override.
fn parameters<'a>(document: &'a Document, entry: &OperationEntry<'a>) -> Result<Vec<&'a Value>, String> {
    let mut parameters: Vec<&Value> = Vec::new();
    for parameter in list(&entry.path_item["parameters"]).iter().chain(list(&entry.operation["parameters"])) {
        let parameter = document.resolve(parameter)?;
        parameters.retain(|other| other["name"] != parameter["name"] || other["in"] != parameter["in"]);
        parameters.push(parameter);
    }
    Ok(parameters)
}

/// The value of `Accept`: JSON if it is on offer, and otherwise whatever is.
fn accept(document: &Document, entry: &OperationEntry<'_>) -> Option<String> {
    let mut offered: Vec<&str> = Vec::new();
    for (status, response) in entry.operation["responses"].as_object().into_iter().flatten() {
        if status.starts_with('2')
            && let Ok(response) = document.resolve(response)
            && let Some(content) = response["content"].as_object()
        {
            offered.extend(content.keys().map(String::as_str));
        }
    }
    offered.extend(document.list_for(entry, "produces").iter().filter_map(Value::as_str));
    if offered.is_empty() {
        return None;
    }
    if offered.contains(&"application/json") {
        return Some("application/json".to_owned());
    }
    match offered.iter().copied().find(|media_type| media_type.contains("json")) {
        Some(json) => Some(json.to_owned()),
        None => Some(offered.join(", ")),
    }
}

fn definition(entry: &OperationEntry<'_>, Arguments { properties, required }: Arguments) -> Value {
    let mut schema = json!({ "type": "object", "properties": properties });
    if !required.is_empty() {
        schema["required"] = json!(required);
    }
    let method = &entry.method;
    let is_destructive = matches!(*method, Method::DELETE | Method::PUT | Method::PATCH);
    json!({
        "description": tool_description(entry),
        "inputSchema": schema,
        "annotations": {
            "readOnlyHint": method.is_safe(),
            "idempotentHint": method.is_idempotent(),
            "destructiveHint": is_destructive,
        },
    })
}

fn tool_description(entry: &OperationEntry<'_>) -> String {
    let text = match (prose(entry, "summary"), prose(entry, "description")) {
        (Some(summary), Some(description)) if summary != description => format!("{summary}\n\n{description}"),
        (Some(text), _) | (None, Some(text)) => text.to_owned(),
        (None, None) => format!("{} {}", entry.method, entry.path),
    };
    let deprecated = if entry.operation["deprecated"] == true { "Deprecated. " } else { "" };
    format!("{deprecated}{}", clip(&text, MAX_DESCRIPTION))
}

/// The operation's text under `key`, or else that of its path. `None` if it is blank.
fn prose<'a>(entry: &OperationEntry<'a>, key: &str) -> Option<&'a str> {
    let text = entry.operation[key].as_str().or(entry.path_item[key].as_str())?.trim();
    if text.is_empty() { None } else { Some(text) }
}
