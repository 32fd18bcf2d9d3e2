//! The request that an HTTP tool makes of its arguments.

use http::HeaderValue;
use http::header::CONTENT_TYPE;
use mcpq_config::Template;
use mcpq_config::declared::Http;
use mcpq_protocol::{Json, Object};
use serde_json::Value;

use super::arguments::Arguments;
use crate::sources::api::ApiRequest;
use crate::sources::encode::{check_segment, escape, header_value, text_of};

pub(super) fn request(http: &Http, arguments: &Arguments<'_>) -> Result<ApiRequest, String> {
    let mut request = ApiRequest::new(http.method.clone(), url(http, arguments)?);
    for (name, template) in &http.headers {
        let argument = template.arguments().next().unwrap_or(name.as_str());
        for value in arguments.texts(template)? {
            request.headers.append(name, header_value(argument, &value)?);
        }
    }
    if let Some(template) = &http.body
        && let Some(body) = fill_json(template.expose(), arguments)
    {
        let content_type =
            request.headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static("application/json"));
        let body = encode_body(&body, content_type);
        request.body = body.into();
    }
    Ok(request)
}

fn url(http: &Http, arguments: &Arguments<'_>) -> Result<String, String> {
    let text = |name: &str| arguments.text(name).unwrap_or_default();
    // Where each placeholder stands is known from the template alone: here each is its name between NULs.
    let outline = http.url.fill(|name| Some(format!("\0{name}\0"))).unwrap_or_default();
    let before_query = outline.split('?').next().unwrap_or_default();
    for name in before_query.split('\0').skip(1).step_by(2) {
        check_segment(name, &text(name))?;
    }
    let mut url = http.url.fill(|name| Some(escape(&text(name)))).unwrap_or_default();
    for (name, template) in &http.query {
        for value in arguments.texts(template)? {
            let separator = if url.contains('?') { '&' } else { '?' };
            url += &format!("{separator}{}={}", escape(name), escape(&value));
        }
    }
    Ok(url)
}

/// As a form or as bare text where the content type says so and the value allows it, and otherwise as JSON.
fn encode_body(body: &Json, content_type: &HeaderValue) -> String {
    let content_type = content_type.as_bytes().to_ascii_lowercase();
    match body.object() {
        Some(fields) if content_type.starts_with(b"application/x-www-form-urlencoded") => {
            let mut pairs = Vec::new();
            for (name, value) in fields.iter() {
                let value = text_of(&Json::from(value));
                pairs.push(format!("{}={}", escape(name), escape(&value)));
            }
            pairs.join("&")
        }
        None if content_type.starts_with(b"text/plain") => text_of(body),
        _ => body.as_str().to_owned(),
    }
}

/// A lone placeholder becomes the argument itself, of whatever type. What names an absent one is left out.
fn fill_json(template: &Value, arguments: &Arguments<'_>) -> Option<Json> {
    Some(match template {
        Value::String(text) => {
            let template = Template::parse(text);
            match template.sole_argument() {
                Some(name) => arguments.json(name)?,
                None => Json::of(&arguments.fill(&template)?),
            }
        }
        Value::Array(items) => {
            let items: Vec<Json> = items.iter().filter_map(|item| fill_json(item, arguments)).collect();
            Json::of(&items)
        }
        Value::Object(members) => {
            let mut object = Object::default();
            for (key, value) in members {
                if let Some(value) = fill_json(value, arguments) {
                    object.put(key, value);
                }
            }
            object.to_json()
        }
        scalar => Json::of(scalar),
    })
}
