//! The commands' side of the admin API.

use std::time::Duration;

use http::header::AUTHORIZATION;
use http::{HeaderMap, Method};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::request;
use crate::error::Error;
use crate::settings::CommonFlags;
use crate::terminal::printable;

const PATIENCE: Duration = Duration::from_secs(30);

/// `path` is what follows `/api/`.
pub(crate) async fn ask<T: DeserializeOwned>(
    flags: &CommonFlags,
    method: Method,
    path: &str,
    body: Option<Value>,
) -> Result<T, Error> {
    let base = flags.admin_url.as_deref().unwrap_or("http://127.0.0.1:9464").trim_end_matches('/');
    let uri =
        format!("{base}/api/{path}").parse().map_err(|_| Error::Usage("--admin-url is no URL".into()))?;
    let token =
        flags.admin_token.as_ref().map(|token| format!("Bearer {}", token.trim()).try_into()).transpose();
    let headers = HeaderMap::from_iter(
        token
            .map_err(|_| Error::Usage("--admin-token cannot go in a header".into()))?
            .map(|it| (AUTHORIZATION, it)),
    );
    let exchange = async {
        let body = body.map(|body| body.to_string()).unwrap_or_default();
        let response = request::send(method, &uri, headers, body.into()).await.map_err(Error::failed)?;
        Ok::<_, Error>((response.status(), request::read_whole(response).await?))
    };
    let (status, body) = tokio::time::timeout(PATIENCE, exchange)
        .await
        .map_err(|_| Error::failed("the admin listener does not answer"))??;
    let answer = serde_json::from_slice(&body).ok().filter(|_| status.is_success());
    answer.ok_or_else(|| {
        let problem: Value = serde_json::from_slice(&body).unwrap_or_default();
        Error::failed(problem["error"].as_str().map_or_else(
            || format!("{base} answered {status}; is it a gateway's admin listener?"),
            printable,
        ))
    })
}
