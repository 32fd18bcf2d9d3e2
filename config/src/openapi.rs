//! A server whose tools are the operations of an OpenAPI description.

use std::sync::Arc;

use url::Url;

use crate::read::{Field, Section};
use crate::source::http_url;
use crate::{Credentials, Patterns, Secret};

#[derive(Clone, Debug, PartialEq)]
pub struct OpenApi {
    pub description: Description,
    /// Replaces the servers that the description names.
    pub base_url: Option<Secret<Url>>,
    pub credentials: Credentials,
    /// Goes where the description's `apiKey` scheme says.
    pub api_key: Option<Secret>,
    /// Only operations that have one of these tags, and one of these paths.
    pub tags: Option<Patterns>,
    pub paths: Option<Patterns>,
    /// Begin each tool's name with its first tag.
    pub group_by_tag: bool,
    /// Also serve GET operations as resources and templates.
    pub resources: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Description {
    /// JSON or YAML.
    Text(Secret<Arc<str>>),
    Url(Secret<Url>),
}

impl Description {
    /// Decodes a description that was fetched, as one in a file would be.
    pub fn decode(bytes: Vec<u8>) -> Result<String, String> {
        crate::read::decode(bytes).map_err(|unreadable| unreadable.message)
    }
}

impl OpenApi {
    pub(crate) fn read(place: &Field<'_>, section: &mut Section<'_>) -> Option<Self> {
        let description = place.text().and_then(|text| match text.contains("://") {
            true => place.parsed(http_url).map(|url| Description::Url(Secret::new(url))),
            false => place.file_text().map(|text| Description::Text(Secret::new(text.into()))),
        });
        let (base_url, credentials) =
            (section.read("base_url", |it| it.parsed(http_url)).map(Secret::new), Credentials::read(section));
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
