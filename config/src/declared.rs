//! A server whose tools, prompts and resources are written out in the file.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use http::{HeaderName, Method};
use serde_json::{Map, Value, json};

use crate::read::{Field, Section};
use crate::source::http_url;
use crate::{Credentials, Secret, Stdio, Template};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Declared {
    pub tools: BTreeMap<String, Tool>,
    pub prompts: BTreeMap<String, Prompt>,
    pub resources: Vec<Resource>,
    pub folders: Vec<Resource>,
    /// By method. A notification's parameters are the arguments.
    pub notifications: BTreeMap<String, Action>,
    /// For the HTTP tools.
    pub credentials: Credentials,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Tool {
    pub description: String,
    pub schema: Value,
    pub annotations: Map<String, Value>,
    pub action: Action,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Http(Http),
    Command(Command),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Http {
    pub method: Method,
    /// Its scheme and host are fixed text.
    pub url: Template,
    pub query: Vec<(String, Template)>,
    pub headers: Vec<(HeaderName, Template)>,
    /// JSON, each of whose strings is a template.
    pub body: Option<Secret<Value>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Command {
    /// Each of its arguments is a template.
    pub process: Stdio,
    pub stdin: Option<Template>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Prompt {
    pub description: String,
    pub schema: Value,
    pub template: Template,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resource {
    /// For a folder, what goes before a file's path.
    pub uri: String,
    pub name: String,
    pub description: String,
    pub media_type: Option<String>,
    pub path: PathBuf,
}

impl Declared {
    pub(crate) const KEYS: [&str; 5] = ["tools", "prompts", "resources", "templates", "notifications"];

    pub(crate) fn read(section: &mut Section<'_>) -> Self {
        fn by_name<T>(
            section: &mut Section<'_>,
            key: &'static str,
            read: fn(&mut Section<'_>) -> Option<T>,
        ) -> BTreeMap<String, T> {
            let table = section.get(key).map(|field| field.table()).unwrap_or_default();
            table
                .into_iter()
                .filter_map(|(name, field)| Some((name.to_owned(), field.section(read)?)))
                .collect()
        }
        Self {
            tools: by_name(section, "tools", Tool::read),
            prompts: by_name(section, "prompts", Prompt::read),
            resources: section
                .read("resources", |it| it.each(|one| one.section(Resource::read_file)))
                .unwrap_or_default(),
            folders: section
                .read("templates", |it| it.each(|one| one.section(Resource::read_folder)))
                .unwrap_or_default(),
            notifications: by_name(section, "notifications", Action::read),
            credentials: Credentials::read(section),
        }
    }
}

impl Tool {
    fn read(section: &mut Section<'_>) -> Option<Self> {
        let (description, action) = (section.require("description", Field::text), Action::read(section));
        let schema = schema(section, action.as_ref().map(Action::arguments).unwrap_or_default());
        let method = if let Some(Action::Http(http)) = &action { Some(&http.method) } else { None };
        let hints = [
            ("read_only", "readOnlyHint", method.map(Method::is_safe)),
            ("idempotent", "idempotentHint", method.map(Method::is_idempotent)),
            ("destructive", "destructiveHint", None),
        ];
        let annotations = hints.into_iter().filter_map(|(key, hint, default)| {
            Some((hint.into(), section.read(key, Field::flag).or(default)?.into()))
        });
        Some(Self { annotations: annotations.collect(), description: description?, schema, action: action? })
    }
}

/// An object schema from `arguments`. A placeholder that is not described there is a required string.
fn schema(section: &mut Section<'_>, placeholders: BTreeSet<String>) -> Value {
    let mut properties: Map<_, _> =
        placeholders.into_iter().map(|name| (name, json!({ "type": "string" }))).collect();
    let mut optional = BTreeSet::new();
    for (name, field) in section.get("arguments").iter().flat_map(Field::table) {
        let mut schema = match field.json() {
            Some(Value::Object(schema)) => schema,
            Some(Value::String(description)) => Map::from_iter([("description".into(), description.into())]),
            _ => field.check(Err("expected a description, or a JSON Schema")).unwrap_or_default(),
        };
        let required =
            schema.get("required").and_then(Value::as_bool).inspect(|_| drop(schema.remove("required")));
        optional.extend((!required.unwrap_or(!schema.contains_key("default"))).then_some(name));
        if !["enum", "anyOf", "oneOf"].iter().any(|key| schema.contains_key(*key)) {
            schema.entry("type").or_insert("string".into());
        }
        properties.insert(name.into(), schema.into());
    }
    let required: Vec<_> = properties.keys().filter(|name| !optional.contains(name.as_str())).collect();
    json!({ "type": "object", "properties": properties, "required": required })
}

fn template(field: &Field<'_>) -> Option<Template> {
    match field.is_mapping() {
        true => field.check(Err("YAML reads `{…}` as a mapping; put it in quotes")),
        false => field.text().map(|text| Template::parse(&text)),
    }
}

impl Action {
    fn read(section: &mut Section<'_>) -> Option<Self> {
        match (section.get("http"), section.get("command")) {
            (Some(http), None) => http.section(Http::read).map(Self::Http),
            (None, Some(command)) => {
                let (process, stdin) = (Stdio::read(&command, section), section.read("stdin", template));
                let is_fixed =
                    |it: &Stdio| Template::parse(&it.command.to_string_lossy()).arguments().next().is_none();
                let process = command.check(
                    Some(process?)
                        .filter(is_fixed)
                        .ok_or("must be a list of words, with a fixed program first"),
                )?;
                Some(Self::Command(Command { process, stdin }))
            }
            _ => section.whole().check(Err("needs either `http` or `command`")),
        }
    }

    fn arguments(&self) -> BTreeSet<String> {
        fn strings(value: &Value) -> Vec<Template> {
            match value {
                Value::String(text) => vec![Template::parse(text)],
                Value::Array(items) => items.iter().flat_map(strings).collect(),
                Value::Object(members) => members.values().flat_map(strings).collect(),
                _ => Vec::new(),
            }
        }
        let templates: Vec<Template> = match self {
            Self::Command(it) => it
                .process
                .args
                .expose()
                .iter()
                .map(|word| Template::parse(word))
                .chain(it.stdin.clone())
                .collect(),
            Self::Http(it) => {
                let values =
                    it.query.iter().map(|it| &it.1).chain(it.headers.iter().map(|it| &it.1)).chain([&it.url]);
                values.cloned().chain(it.body.iter().flat_map(|body| strings(body.expose()))).collect()
            }
        };
        templates.iter().flat_map(Template::arguments).map(String::from).collect()
    }
}

impl Http {
    fn read(section: &mut Section<'_>) -> Option<Self> {
        let url = section.require("url", |field| {
            let url = template(field)?;
            field.check(http_url(url.head()))?;
            let has_fixed_host = url.arguments().next().is_none()
                || url.head().split_once("://").is_some_and(|(_, rest)| rest.contains(['/', '?']));
            field.check(has_fixed_host.then_some(url).ok_or("may have placeholders only after its host"))
        });
        let mut table = |key| section.get(key).map(|field| field.table()).unwrap_or_default().into_iter();
        let query =
            table("query").filter_map(|(name, field)| Some((name.into(), template(&field)?))).collect();
        let header = |(name, field): (&str, Field<'_>)| {
            field
                .check(HeaderName::try_from(name).map_err(|_| "is no valid header name"))
                .zip(template(&field))
                .and_then(|(name, value)| {
                    let picks_host = name == http::header::HOST && value.arguments().next().is_some();
                    field.check((!picks_host).then_some((name, value)).ok_or("may have no placeholders"))
                })
        };
        let (headers, body) = (
            table("headers").filter_map(header).collect(),
            section.read("body", Field::json).map(Secret::new),
        );
        let method = section.read("method", |it| {
            it.parsed(|text| text.to_uppercase().parse().map_err(|_| "is no HTTP method"))
        });
        Some(Self {
            method: method.unwrap_or(if body.is_some() { Method::POST } else { Method::GET }),
            url: url?,
            query,
            headers,
            body,
        })
    }
}

impl Prompt {
    fn read(section: &mut Section<'_>) -> Option<Self> {
        let (description, template) = (
            section.read("description", Field::text).unwrap_or_default(),
            section.require("template", template),
        );
        let schema =
            schema(section, template.iter().flat_map(Template::arguments).map(String::from).collect());
        Some(Self { description, schema, template: template? })
    }
}

impl Resource {
    fn read_file(section: &mut Section<'_>) -> Option<Self> {
        let uri = section.require("uri", |it| {
            it.parsed(|uri| {
                url::Url::parse(uri).map(|_| uri.to_owned()).map_err(|_| "is no URI, such as docs://readme")
            })
        });
        Self::read(section, uri, "file", std::path::Path::is_file)
    }

    fn read_folder(section: &mut Section<'_>) -> Option<Self> {
        let prefix = |uri: &str| {
            let (prefix, variable) =
                uri.split_once('{').filter(|(prefix, rest)| prefix.contains(':') && !rest.contains('{'))?;
            variable.ends_with('}').then(|| prefix.to_owned())
        };
        let uri = section.require("uri", |it| {
            it.parsed(|uri| prefix(uri).ok_or("must end in its one variable, as docs://{+path} does"))
        });
        Self::read(section, uri, "folder", std::path::Path::is_dir)
    }

    fn read(
        section: &mut Section<'_>,
        uri: Option<String>,
        key: &'static str,
        exists: fn(&std::path::Path) -> bool,
    ) -> Option<Self> {
        let path = section.require(key, |it| {
            it.check(Some(it.path()?).filter(|path| exists(path)).ok_or(format!("there is no such {key}")))
        });
        let [name, description, media_type] =
            ["name", "description", "mime_type"].map(|key| section.read(key, Field::text));
        let (uri, path) = (uri?, path?);
        let name = name.unwrap_or_else(|| path.file_name().unwrap_or_default().to_string_lossy().into());
        Some(Self { uri, name, description: description.unwrap_or_default(), media_type, path })
    }
}
