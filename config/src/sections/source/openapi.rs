//! A server whose tools are the operations of an OpenAPI description.

use std::sync::Arc;

use url::Url;

use super::credentials::Credentials;
use crate::read::{Field, Section};
use crate::values::{Patterns, Secret, parse_http_url};

/// An HTTP API, each of whose operations is served as a tool.
#[derive(Clone, Debug, PartialEq)]
pub struct OpenApi {
    /// The API's OpenAPI description.
    pub description: Description,
    /// Replaces the servers that the description names.
    pub base_url: Option<Secret<Url>>,
    /// What the worker authenticates to the API with.
    pub credentials: Credentials,
    /// Goes where the description's `apiKey` scheme says.
    pub api_key: Option<Secret>,
    /// Serve only operations that have one of these tags.
    pub tags: Option<Patterns>,
    /// Serve only operations that have one of these paths.
    pub paths: Option<Patterns>,
    /// Begin each tool's name with its first tag.
    pub group_by_tag: bool,
    /// Also serve GET operations as resources and templates.
    pub resources: bool,
}

/// An OpenAPI description, or where to get it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Description {
    /// JSON or YAML.
    Text(Secret<Arc<str>>),
    /// Where the worker fetches it from.
    Url(Secret<Url>),
}

impl Description {
    /// Decodes a description that was fetched, as one in a file would be.
    pub fn decode(bytes: Vec<u8>) -> Result<String, String> {
        crate::read::decode(bytes).map_err(|error| error.message)
    }

    fn read(location: &Field<'_>) -> Option<Self> {
        if location.text()?.contains("://") {
            location.parsed(parse_http_url).map(|url| Self::Url(Secret::new(url)))
        } else {
            location.file_text().map(|text| Self::Text(Secret::new(text.into())))
        }
    }
}

impl OpenApi {
    pub(super) fn read(location: &Field<'_>, section: &mut Section<'_>) -> Option<Self> {
        let description = Description::read(location);
        let base_url = section.read("base_url", |field| field.parsed(parse_http_url)).map(Secret::new);
        let credentials = Credentials::read(section);
        let api_key = section.read("api_key", Field::text).map(Secret::new);
        let [tags, paths] = ["tags", "paths"].map(|key| section.read(key, Field::patterns));
        let [group_by_tag, resources] =
            ["group_by_tag", "resources"].map(|key| section.read(key, Field::flag).unwrap_or(false));
        Some(Self {
            description: description?,
            base_url,
            credentials,
            api_key,
            tags,
            paths,
            group_by_tag,
            resources,
        })
    }
}
