//! An operation's request body: which arguments make it up, and how it is encoded.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use mcpq_bus::Token;
use mcpq_protocol::{Json, Object};
use serde_json::{Map, Value};

use super::arguments::Arguments;
use super::document::{Document, Place, list};
use super::location::Location;
use super::schema::Converter;
use super::style::Style;
use crate::sources::api::text_of;

const FORM: &str = "application/x-www-form-urlencoded";
const MULTIPART: &str = "multipart/form-data";

pub(super) struct Body {
    media_type: String,
    required: bool,
    /// The argument that is the whole body. Without one, each field is an argument of its own.
    whole: Option<String>,
    is_binary: bool,
    fields: Vec<Field>,
}

struct Field {
    argument: String,
    name: String,
    style: Style,
    media_type: Option<String>,
    is_file: bool,
}

fn is_binary(schema: &Map<String, Value>) -> bool {
    schema
        .get("format")
        .or_else(|| schema.get("items")?.get("format"))
        .is_some_and(|format| format == "binary")
}

/// JSON if it is on offer, then forms, then whatever comes first.
fn preferred<'a>(types: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    types.min_by_key(|it| {
        [*it == "application/json", it.contains("json"), it.starts_with(FORM), it.starts_with(MULTIPART)]
            .map(|is| !is)
    })
}

impl Body {
    pub(super) fn read<'a>(
        document: &'a Document,
        place: &Place<'a>,
        parameters: &[&'a Value],
        arguments: &mut Arguments,
        converter: &mut Converter<'a>,
    ) -> Result<Option<Self>, String> {
        let consumes = || {
            list(place.operation.get("consumes").unwrap_or(&document.0["consumes"]))
                .iter()
                .filter_map(Value::as_str)
        };
        let (declared, media_type, media) = if let Some(declared) = place.operation.get("requestBody") {
            let declared = document.resolve(declared)?;
            let Some(media_type) =
                declared["content"].as_object().and_then(|it| preferred(it.keys().map(String::as_str)))
            else {
                return Ok(None);
            };
            (declared, media_type, &declared["content"][media_type])
        } else if let Some(&declared) = parameters.iter().find(|it| it["in"] == "body") {
            (declared, preferred(consumes()).unwrap_or("application/json"), declared)
        } else {
            let only_multipart = consumes().any(|it| it == MULTIPART) && consumes().all(|it| it != FORM);
            return Ok(Self::of_form_data(parameters, only_multipart, arguments, converter));
        };

        let mut schema = converter.convert(&media["schema"]);
        let media_type = match media_type {
            _ if !media_type.contains('*') => media_type,
            _ if is_binary(&schema) || !media_type.starts_with(['*', 'a']) => "application/octet-stream",
            _ => "application/json",
        };
        let mut body = Self {
            media_type: media_type.into(),
            required: declared["required"] == true,
            whole: None,
            is_binary: false,
            fields: Vec::new(),
        };
        let has_fields =
            body.is_json() || media_type.starts_with(FORM) || media_type.starts_with("multipart/");
        let fields = flattened(&schema).filter(|(properties, _)| has_fields && !properties.is_empty());
        if fields.is_none() {
            if !has_fields {
                body.is_binary = !media_type.starts_with("text/")
                    && !media_type.contains("xml")
                    && (is_binary(&schema) || schema.is_empty());
                let hint = if body.is_binary { "in Base64" } else { "as text" };
                schema = Map::from_iter([
                    ("type".into(), "string".into()),
                    ("description".into(), format!("The {media_type} body, {hint}.").into()),
                ]);
            }
            body.whole = Some(arguments.add("body", "request", schema.clone(), body.required));
        }
        // Even where the body is one argument, its declared fields have their encodings.
        let (properties, required) = fields.unwrap_or_else(|| {
            (schema.get("properties").and_then(Value::as_object).cloned().unwrap_or_default(), Vec::new())
        });
        for (name, property) in properties {
            let (property, encoding) =
                (property.as_object().cloned().unwrap_or_default(), &media["encoding"][&name]);
            let (is_file, is_required) =
                (is_binary(&property), body.required && required.contains(&name.as_str().into()));
            let argument = if body.whole.is_some() {
                name.clone()
            } else {
                arguments.add(&name, "body", property, is_required)
            };
            let media_type = encoding["contentType"]
                .as_str()
                .and_then(|it| it.split(',').next())
                .filter(|it| !it.contains('*'))
                .map(String::from);
            body.fields.push(Field {
                argument,
                name,
                style: Style::of(encoding, Location::Query, false),
                media_type,
                is_file,
            });
        }
        Ok(Some(body))
    }

    /// Swagger's `formData` parameters.
    fn of_form_data<'a>(
        parameters: &[&'a Value],
        only_multipart: bool,
        arguments: &mut Arguments,
        converter: &mut Converter<'a>,
    ) -> Option<Self> {
        let field = |&parameter: &&'a Value| {
            let (name, schema) =
                (parameter["name"].as_str().unwrap_or_default(), converter.convert(parameter));
            let (is_file, style) = (is_binary(&schema), Style::of(parameter, Location::Query, true));
            Field {
                argument: arguments.add(name, "body", schema, parameter["required"] == true),
                name: name.into(),
                style,
                media_type: None,
                is_file,
            }
        };
        let fields: Vec<Field> = parameters.iter().filter(|it| it["in"] == "formData").map(field).collect();
        let media_type =
            if only_multipart || fields.iter().any(|field| field.is_file) { MULTIPART } else { FORM };
        (!fields.is_empty()).then(|| Self {
            media_type: media_type.into(),
            required: false,
            whole: None,
            is_binary: false,
            fields,
        })
    }

    fn is_json(&self) -> bool {
        self.media_type.contains("json")
    }

    /// The content type and the bytes, or `None` if there is nothing to send.
    pub(super) fn write(&self, arguments: &Object<'_>) -> Result<Option<(String, Vec<u8>)>, String> {
        let value = match &self.whole {
            Some(name) => arguments.json(name),
            None => {
                let mut object = Object::default();
                self.fields
                    .iter()
                    .filter_map(|it| Some((&it.name, arguments.json(&it.argument)?)))
                    .for_each(|(name, value)| object.put(name, value));
                (self.required || !object.is_empty()).then(|| object.to_json())
            }
        };
        let Some(value) = value else { return Ok(None) };
        let members = Object::or_empty(Some(&value));
        let members = members
            .iter()
            .filter(|(_, value)| value.get() != "null")
            .map(|(name, value)| (name, Json::from(value), self.fields.iter().find(|it| it.name == name)));
        let bytes = if self.is_json() {
            value.as_str().into()
        } else if self.media_type.starts_with(FORM) {
            let style = |field: Option<&Field>| {
                field.map_or(Style::default_for(Location::Query), |field| field.style)
            };
            members
                .flat_map(|(name, value, field)| style(field).write(name, &value, Location::Query))
                .collect::<Vec<_>>()
                .join("&")
                .into()
        } else if self.media_type.starts_with("multipart/") {
            // Random, so no argument can hold it.
            let (boundary, mut bytes) = (Token::random().to_string(), Vec::new());
            // Servers that stream an upload want the other fields before it.
            let (files, others): (Vec<_>, Vec<_>) =
                members.partition(|(.., field)| field.is_some_and(|it| it.is_file));
            for (name, value, field) in others.into_iter().chain(files) {
                for item in value.read::<Vec<Json>>().unwrap_or_else(|| vec![value.clone()]) {
                    bytes.extend(
                        [format!("--{boundary}\r\n").as_bytes(), &part(name, &item, field)?, b"\r\n"]
                            .concat(),
                    );
                }
            }
            bytes.extend(format!("--{boundary}--\r\n").bytes());
            return Ok(Some((format!("{}; boundary={boundary}", self.media_type), bytes)));
        } else if self.is_binary {
            decode("body", &value)?
        } else {
            text_of(&value).into()
        };
        Ok(Some((self.media_type.clone(), bytes)))
    }
}

fn decode(name: &str, value: &Json) -> Result<Vec<u8>, String> {
    STANDARD.decode(text_of(value).replace(['\r', '\n'], "")).map_err(|_| format!("{name} must be Base64"))
}

fn part(name: &str, value: &Json, field: Option<&Field>) -> Result<Vec<u8>, String> {
    let quoted = name.replace('"', "%22").replace('\r', "%0D").replace('\n', "%0A").replace('\\', "%5C");
    let is_file = field.is_some_and(|field| field.is_file);
    let usual = if is_file {
        Some("application/octet-stream")
    } else {
        value.as_str().starts_with(['{', '[']).then_some("application/json")
    };
    let media_type = field
        .and_then(|field| field.media_type.as_deref())
        .or(usual)
        .map(|it| format!("Content-Type: {}\r\n", it.trim()));
    let file_name = if is_file { format!(r#"; filename="{quoted}""#) } else { String::new() };
    let head = format!(
        "Content-Disposition: form-data; name=\"{quoted}\"{file_name}\r\n{}\r\n",
        media_type.unwrap_or_default()
    );
    Ok([head.into_bytes(), if is_file { decode(name, value)? } else { text_of(value).into() }].concat())
}

/// The properties of a plain object schema, `allOf` included, and the names that it requires. `None` if
/// it has alternatives or open-ended members, which separate arguments could not express.
fn flattened(schema: &Map<String, Value>) -> Option<(Map<String, Value>, Vec<Value>)> {
    let get = |key| schema.get(key).unwrap_or(&Value::Null);
    let is_object =
        get("type").is_null() || get("type") == "object" || list(get("type")).contains(&"object".into());
    if !is_object
        || schema.contains_key("anyOf")
        || get("additionalProperties").is_object()
        || get("additionalProperties") == true
    {
        return None;
    }
    let (mut properties, mut required) =
        (get("properties").as_object().cloned().unwrap_or_default(), list(get("required")).to_vec());
    for branch in list(get("allOf")) {
        let (more, also_required) = flattened(branch.as_object()?)?;
        properties.extend(more);
        required.extend(also_required);
    }
    Some((properties, required))
}
