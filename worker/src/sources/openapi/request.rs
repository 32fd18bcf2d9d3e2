//! The request that an operation makes of its arguments. Only declared arguments are sent.

use http::HeaderName;
use http::header::{ACCEPT, CONTENT_TYPE, COOKIE};
use mcpq_protocol::{Json, Object};
use url::Position;

use super::location::Location;
use super::operation::Operation;
use crate::sources::api::{ApiRequest, check_segment, escape, header_value};

pub(super) fn build(operation: &Operation, arguments: &Object<'_>) -> Result<ApiRequest, String> {
    let mut fetch = ApiRequest::new(operation.method.clone(), String::new());
    let (mut path, mut cookies) = (operation.path.clone(), Vec::new());
    let mut query: Vec<String> = operation.base.query().map(String::from).into_iter().collect();
    // The key comes first and its name is kept, because an exploded object's members could repeat that name.
    let key = operation.api_key.iter().map(|(parameter, key)| (parameter, Some(Json::of(key.expose()))));
    let is_keys = |pair: &String, location| {
        let key = operation.api_key.as_ref().filter(|(key, _)| key.location == location);
        key.is_some_and(|(key, _)| pair.split('=').next() == Some(&escape(&key.name).to_string()))
    };
    let given = operation
        .parameters
        .iter()
        .map(|parameter| (parameter, arguments.json(&parameter.argument).filter(|it| it.as_str() != "null")));

    for (index, (parameter, value)) in key.chain(given).enumerate() {
        let mut written = value
            .map(|value| parameter.style.write(&parameter.name, &value, parameter.location))
            .unwrap_or_default();
        written.retain(|pair| index == 0 || !is_keys(pair, parameter.location) || !pair.contains('='));
        match parameter.location {
            Location::Path => {
                let segment = written.concat();
                check_segment(
                    &parameter.argument,
                    &percent_encoding::percent_decode_str(&segment).decode_utf8_lossy(),
                )?;
                path = path.replace(&format!("{{{}}}", parameter.name), &segment);
            }
            Location::Query => query.extend(written),
            Location::Cookie => cookies.extend(written),
            Location::Header => {
                let name = HeaderName::try_from(&parameter.name)
                    .map_err(|_| format!("{} is no valid header name", parameter.name))?;
                for text in written {
                    fetch.headers.insert(&name, header_value(&parameter.argument, &text)?);
                }
            }
        }
    }
    let body = operation.body.as_ref().map(|body| body.write(arguments)).transpose()?.flatten();
    let cookies = (!cookies.is_empty()).then(|| cookies.join("; "));
    for (name, value) in [
        (ACCEPT, operation.accept.as_ref()),
        (COOKIE, cookies.as_ref()),
        (CONTENT_TYPE, body.as_ref().map(|it| &it.0)),
    ] {
        fetch.headers.extend(
            value.map(|value| header_value(name.as_str(), value)).transpose()?.map(|value| (name, value)),
        );
    }
    fetch.body = body.map(|(_, bytes)| bytes).unwrap_or_default().into();
    let separator = if query.is_empty() {
        ""
    } else if path.contains('?') {
        "&"
    } else {
        "?"
    };
    fetch.url =
        [operation.base[..Position::AfterPath].trim_end_matches('/'), &path, separator, &query.join("&")]
            .concat();
    Ok(fetch)
}
