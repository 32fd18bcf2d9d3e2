//! The request that an HTTP tool makes of its arguments.

use http::HeaderValue;
use http::header::CONTENT_TYPE;
use mcpq_config::Template;
use mcpq_config::declared::Http;
use mcpq_protocol::{Json, Object};
use serde_json::Value;

use super::arguments::Arguments;
use crate::sources::api::{ApiRequest, check_segment, escape, header_value, text_of};

pub(super) fn request(http: &Http, arguments: &Arguments<'_>) -> Result<ApiRequest, String> {
    // Where each placeholder stands is known from the template alone.
    let outline = http.url.fill(|name| Some(format!("\0{name}\0"))).unwrap_or_default();
    for name in outline.split('?').next().unwrap_or_default().split('\0').skip(1).step_by(2) {
        check_segment(name, &arguments.text(name).unwrap_or_default())?;
    }
    let mut url =
        http.url.fill(|name| Some(escape(&arguments.text(name).unwrap_or_default()))).unwrap_or_default();
    for (name, value) in http
        .query
        .iter()
        .flat_map(|(name, template)| arguments.texts(template).into_iter().map(move |value| (name, value)))
    {
        let separator = if url.contains('?') { '&' } else { '?' };
        url += &format!("{separator}{}={}", escape(name), escape(&value));
    }
    let mut fetch = ApiRequest::new(http.method.clone(), url);
    for (name, template) in &http.headers {
        for value in arguments.texts(template) {
            fetch
                .headers
                .append(name, header_value(template.arguments().next().unwrap_or(name.as_str()), &value)?);
        }
    }
    if let Some(body) = http.body.as_ref().and_then(|body| fill(body.expose(), arguments)) {
        let kind = fetch.headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static("application/json"));
        let kind = kind.as_bytes().to_ascii_lowercase();
        let (is_form, is_text) =
            (kind.starts_with(b"application/x-www-form-urlencoded"), kind.starts_with(b"text/plain"));
        let pair = |(name, value): (&str, &serde_json::value::RawValue)| {
            format!("{}={}", escape(name), escape(&text_of(&value.into())))
        };
        fetch.body = match body.object() {
            Some(fields) if is_form => fields.iter().map(pair).collect::<Vec<_>>().join("&"),
            None if is_text => text_of(&body),
            _ => body.as_str().into(),
        }
        .into();
    }
    Ok(fetch)
}

/// A lone placeholder becomes the argument itself, of whatever type. What names an absent one is left out.
fn fill(template: &Value, arguments: &Arguments<'_>) -> Option<Json> {
    Some(match template {
        Value::String(text) => {
            let template = Template::parse(text);
            match template.sole_argument() {
                Some(name) => arguments.json(name)?,
                None => Json::of(&template.fill(|name| arguments.text(name))?),
            }
        }
        Value::Array(items) => {
            Json::of(&items.iter().filter_map(|item| fill(item, arguments)).collect::<Vec<_>>())
        }
        Value::Object(members) => {
            let mut object = Object::default();
            members
                .iter()
                .filter_map(|(key, value)| Some((key, fill(value, arguments)?)))
                .for_each(|(key, value)| object.put(key, value));
            object.to_json()
        }
        scalar => Json::of(scalar),
    })
}
