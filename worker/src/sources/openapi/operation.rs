//! One operation: its tool's definition, and where each argument goes in the request.

use http::Method;
use mcpq_config::{OpenApi, Secret};
use serde_json::{Map, Value, json};
use url::Url;

use super::arguments::Arguments;
use super::body::Body;
use super::document::{Document, Place, list};
use super::location::Location;
use super::schema::{Converter, clip};
use super::style::Style;

const MAX_DESCRIPTION: usize = 2000;
/// The specification has these ignored, or they belong to the connection.
const OWN_HEADERS: [&str; 7] =
    ["accept", "content-type", "authorization", "host", "content-length", "transfer-encoding", "connection"];

pub(super) struct Operation {
    pub(super) method: Method,
    pub(super) base: Url,
    pub(super) path: String,
    pub(super) parameters: Vec<Parameter>,
    pub(super) body: Option<Body>,
    pub(super) accept: Option<String>,
    pub(super) api_key: Option<(Parameter, Secret)>,
    /// Without a name. It is taken out once it is listed.
    pub(super) definition: Value,
}

pub(super) struct Parameter {
    /// Its name among the tool's arguments, and in the request.
    pub(super) argument: String,
    pub(super) name: String,
    pub(super) location: Location,
    pub(super) style: Style,
    required: bool,
}

impl Operation {
    pub(super) fn read(document: &Document, place: &Place<'_>, settings: &OpenApi) -> Result<Self, String> {
        let api_key = settings.api_key.clone().map(|key| {
            let (location, name) = document
                .api_key_place(place)
                .ok_or("there is an `api_key`, but no apiKey scheme says where it goes; use `headers`")?;
            let location = Location::parse(location).ok_or("the apiKey scheme has no known `in`")?;
            Ok::<_, String>((
                Parameter {
                    argument: "api_key".into(),
                    name: name.into(),
                    location,
                    style: Style::default_for(location),
                    required: true,
                },
                key,
            ))
        });
        let (base, path) = (
            document.base_url(place, settings)?,
            format!("/{}", place.path.split('#').next().unwrap_or_default().trim_start_matches('/')),
        );
        let (method, api_key, accept) = (place.method.clone(), api_key.transpose()?, accept(document, place));
        let mut operation = Self {
            method,
            base,
            path,
            parameters: Vec::new(),
            body: None,
            accept,
            api_key,
            definition: Value::Null,
        };

        let (mut arguments, mut converter) = (Arguments::default(), Converter::new(document));
        let declared = parameters(document, place)?;
        for parameter in &declared {
            operation.add(parameter, document, settings, &mut arguments, &mut converter);
        }
        operation.add_undeclared(&mut arguments);
        operation.body = Body::read(document, place, &declared, &mut arguments, &mut converter)?;
        operation.definition = definition(place, arguments);
        Ok(operation)
    }

    fn add<'a>(
        &mut self,
        parameter: &'a Value,
        document: &Document,
        settings: &OpenApi,
        arguments: &mut Arguments,
        converter: &mut Converter<'a>,
    ) {
        let [name, place] = ["name", "in"].map(|key| parameter[key].as_str().unwrap_or_default());
        let Some(location) = Location::parse(place) else {
            if !matches!(place, "body" | "formData") {
                tracing::warn!(parameter = name, "a parameter is left out: its `in` is unknown");
            }
            return;
        };
        // What the configuration sets is not a caller's to choose.
        let (lower, credentials) = (name.to_lowercase(), &settings.credentials);
        let is_set = OWN_HEADERS.contains(&&*lower)
            || credentials.headers.contains_key(&lower)
            || credentials.forward_headers.contains(&lower);
        let is_key = self
            .api_key
            .as_ref()
            .is_some_and(|(key, _)| key.location == location && key.name.eq_ignore_ascii_case(name));
        if is_key || (location == Location::Header && is_set) {
            return;
        }
        let media = parameter["content"].as_object().and_then(|content| content.values().next());
        let mut schema = converter.convert(if document.is_swagger() {
            parameter
        } else {
            &media.unwrap_or(parameter)["schema"]
        });
        schema.extend(
            parameter["description"]
                .as_str()
                .map(|text| ("description".into(), clip(text, MAX_DESCRIPTION / 2).into())),
        );
        let required = parameter["required"] == true || location == Location::Path;
        let (argument, style) = (
            arguments.add(name, place, schema, required),
            Style::of(parameter, location, document.is_swagger()),
        );
        self.parameters.push(Parameter { argument, name: name.into(), location, style, required });
    }

    /// A variable of the path that no parameter describes still needs a value.
    fn add_undeclared(&mut self, arguments: &mut Arguments) {
        for name in self.path.split('{').skip(1).filter_map(|rest| Some(rest.split_once('}')?.0)) {
            if !self.parameters.iter().any(|it| it.location == Location::Path && it.name == name) {
                let argument =
                    arguments.add(name, "path", Map::from_iter([("type".into(), "string".into())]), true);
                self.parameters.push(Parameter {
                    argument,
                    name: name.into(),
                    location: Location::Path,
                    style: Style::default_for(Location::Path),
                    required: true,
                });
            }
        }
    }

    /// Its path as a URI template, if it is a GET that needs nothing but its path.
    pub(super) fn uri_template(&self) -> Option<String> {
        let (in_path, others): (Vec<_>, Vec<_>) =
            self.parameters.iter().partition(|it| it.location == Location::Path);
        let rename = |path: String, it: &&Parameter| {
            path.replace(&format!("{{{}}}", it.name), &format!("{{{}}}", it.argument))
        };
        (self.method == Method::GET && others.iter().all(|it| !it.required))
            .then(|| in_path.iter().fold(self.path.clone(), rename))
    }
}

/// The operation's own, and those of its path that it does not override.
fn parameters<'a>(document: &'a Document, place: &Place<'a>) -> Result<Vec<&'a Value>, String> {
    let mut parameters: Vec<&Value> = Vec::new();
    for parameter in list(&place.item["parameters"]).iter().chain(list(&place.operation["parameters"])) {
        let parameter = document.resolve(parameter)?;
        parameters.retain(|other| other["name"] != parameter["name"] || other["in"] != parameter["in"]);
        parameters.push(parameter);
    }
    Ok(parameters)
}

/// JSON if it is on offer; otherwise whatever is.
fn accept(document: &Document, place: &Place<'_>) -> Option<String> {
    let successes = place.operation["responses"]
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(status, _)| status.starts_with('2'));
    let contents =
        successes.filter_map(|(_, response)| document.resolve(response).ok()?["content"].as_object());
    let produces = list(place.operation.get("produces").unwrap_or(&document.0["produces"]))
        .iter()
        .filter_map(Value::as_str);
    let types: Vec<&str> =
        contents.flat_map(|content| content.keys().map(String::as_str)).chain(produces).collect();
    let json = types
        .iter()
        .find(|it| **it == "application/json")
        .or_else(|| types.iter().find(|it| it.contains("json")));
    json.map(ToString::to_string).or_else(|| (!types.is_empty()).then(|| types.join(", ")))
}

fn definition(place: &Place<'_>, Arguments { properties, required }: Arguments) -> Value {
    let (operation, method) = (place.operation, &place.method);
    let text = |key| {
        operation[key].as_str().or(place.item[key].as_str()).map(str::trim).filter(|text| !text.is_empty())
    };
    let parts: Vec<_> = text("summary")
        .into_iter()
        .chain(text("description").filter(|it| Some(*it) != text("summary")))
        .collect();
    let description = if parts.is_empty() { format!("{method} {}", place.path) } else { parts.join("\n\n") };
    let deprecated = if operation["deprecated"] == true { "Deprecated. " } else { "" };
    let mut schema = json!({ "type": "object", "properties": properties });
    if !required.is_empty() {
        schema["required"] = json!(required);
    }
    let is_destructive = matches!(*method, Method::DELETE | Method::PUT | Method::PATCH);
    json!({
        "description": format!("{deprecated}{}", clip(&description, MAX_DESCRIPTION)),
        "inputSchema": schema,
        "annotations": { "readOnlyHint": method.is_safe(), "idempotentHint": method.is_idempotent(), "destructiveHint": is_destructive },
    })
}
