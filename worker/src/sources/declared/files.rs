//! Resources from files, and templates over folders. These block.

use std::fs::File;
use std::io::Read;
use std::path::{Component, Path, PathBuf};

use mcpq_config::declared::{Declared, Resource};
use mcpq_protocol::{Error, Failure, Json, Listing, Reason};
use percent_encoding::percent_decode_str;
use serde_json::json;

use crate::sources::encode::escape;
use crate::sources::output::Output;

/// Files past this many in one folder can be read, but are not listed.
const MAX_LISTED: usize = 10_000;

fn media_type<'a>(resource: &'a Resource, path: &Path) -> Option<&'a str> {
    resource.media_type.as_deref().or_else(|| match path.extension()?.to_str()? {
        // The registry has these as video.
        "ts" | "mts" | "cts" | "tsx" => Some("text/x-typescript"),
        "mod" => None,
        extension => mime_guess::from_ext(extension).first_raw(),
    })
}

pub(super) fn list(settings: &Declared) -> Listing {
    let mut listing = Listing::default();
    for resource in &settings.resources {
        listing.resources.push(definition(&resource.uri, &resource.name, resource, &resource.path));
    }
    for folder in &settings.folders {
        listing.templates.push(Json::of(&json!({
            "uriTemplate": format!("{}{{+path}}", folder.uri),
            "name": folder.name,
            "description": folder.description,
        })));
        for file in files_in(&folder.path) {
            let segments: Vec<String> = file.split('/').map(escape).collect();
            let uri = format!("{}{}", folder.uri, segments.join("/"));
            listing.resources.push(definition(&uri, &file, folder, Path::new(&file)));
        }
    }
    listing
}

/// `declared` is the file's own entry in the configuration, or that of its folder.
fn definition(uri: &str, name: &str, declared: &Resource, path: &Path) -> Json {
    let mut definition = json!({ "uri": uri, "name": name, "description": declared.description });
    if let Some(media_type) = media_type(declared, path) {
        definition["mimeType"] = json!(media_type);
    }
    Json::of(&definition)
}

/// Relative paths, in order. Symbolic links to folders are not followed, since they may loop.
fn files_in(folder: &Path) -> Vec<String> {
    let mut files = Vec::new();
    let mut unvisited = vec![String::new()];
    while files.len() < MAX_LISTED
        && let Some(parent) = unvisited.pop()
    {
        let Ok(entries) = std::fs::read_dir(folder.join(&parent)) else { continue };
        for entry in entries.flatten() {
            let Ok(name) = entry.file_name().into_string() else { continue };
            if name.starts_with('.') {
                continue;
            }
            let path = format!("{parent}{name}");
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                unvisited.push(format!("{path}/"));
            } else if resolve_within(folder, &path).is_some() {
                files.push(path);
            }
        }
    }
    files.sort();
    files.truncate(MAX_LISTED);
    files
}

/// The real path of a regular file, if it is not hidden and lies in `folder` once every symbolic link is
/// resolved.
fn resolve_within(folder: &Path, relative: &str) -> Option<PathBuf> {
    if !is_plain(Path::new(relative)) {
        return None;
    }
    let folder = folder.canonicalize().ok()?;
    let file = folder.join(relative).canonicalize().ok()?;
    let inside = file.strip_prefix(&folder).ok()?;
    if is_plain(inside) && file.is_file() { Some(file) } else { None }
}

/// Whether a path only leads downwards, and through nothing hidden.
fn is_plain(path: &Path) -> bool {
    path.components().all(|part| match part {
        Component::Normal(name) => !name.as_encoded_bytes().starts_with(b"."),
        _ => false,
    })
}

/// The file that a URI stands for, and the entry of the configuration that offers it.
fn find<'a>(settings: &'a Declared, uri: &str) -> Option<(&'a Resource, PathBuf)> {
    if let Some(resource) = settings.resources.iter().find(|resource| resource.uri == uri) {
        return Some((resource, resource.path.clone()));
    }
    settings.folders.iter().find_map(|folder| {
        let escaped = uri.strip_prefix(&folder.uri)?;
        let relative = percent_decode_str(escaped).decode_utf8().ok()?;
        Some((folder, resolve_within(&folder.path, &relative)?))
    })
}

pub(super) fn size(settings: &Declared, uri: &str) -> Option<usize> {
    find(settings, uri)?.1.metadata().ok()?.len().try_into().ok()
}

/// `None` if there is no such resource.
pub(super) fn read(settings: &Declared, uri: &str, limit: usize) -> Option<Result<Json, Error>> {
    let (resource, path) = find(settings, uri)?;
    let mut bytes = Vec::new();
    File::open(&path).ok()?.take(limit as u64 + 1).read_to_end(&mut bytes).ok()?;
    if bytes.len() > limit {
        return Some(Err(Failure::maybe_run(Reason::TooLarge, "the file is larger than max_result").into()));
    }
    let media_type = media_type(resource, &path);
    // Not read as JSON, which would put a file on one line.
    let read_as = media_type.filter(|media_type| !media_type.ends_with("json"));
    Some(Ok(Output::of_bytes(read_as, &bytes).into_contents(uri, media_type)))
}
