//! Resources from files, and templates over folders. These block.

use std::io::Read;
use std::path::{Component, Path, PathBuf};

use mcpq_config::declared::{Declared, Resource};
use mcpq_protocol::{Error, Failure, Json, Listing, Reason};
use percent_encoding::percent_decode_str;
use serde_json::json;

use crate::sources::api::escape;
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
    let describe = |uri: String, name: &str, of: &Resource, path: &Path| {
        let mut definition = json!({ "uri": uri, "name": name, "description": of.description });
        media_type(of, path).inspect(|it| definition["mimeType"] = json!(it));
        Json::of(&definition)
    };
    let mut listing = Listing {
        resources: settings
            .resources
            .iter()
            .map(|it| describe(it.uri.clone(), &it.name, it, &it.path))
            .collect(),
        ..Listing::default()
    };
    for folder in &settings.folders {
        let template = json!({ "uriTemplate": format!("{}{{+path}}", folder.uri), "name": folder.name, "description": folder.description });
        listing.templates.push(Json::of(&template));
        for file in files_in(&folder.path) {
            let uri = format!("{}{}", folder.uri, file.split('/').map(escape).collect::<Vec<_>>().join("/"));
            listing.resources.push(describe(uri, &file, folder, Path::new(&file)));
        }
    }
    listing
}

/// Relative paths, in order. Links to folders are not followed, since they may loop.
fn files_in(folder: &Path) -> Vec<String> {
    let (mut files, mut pending) = (Vec::new(), vec![String::new()]);
    while let Some(parent) = pending.pop().filter(|_| files.len() < MAX_LISTED) {
        for entry in std::fs::read_dir(folder.join(&parent)).into_iter().flatten().flatten() {
            let Some(name) = entry.file_name().into_string().ok().filter(|name| !name.starts_with('.'))
            else {
                continue;
            };
            match entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                true => pending.push(format!("{parent}{name}/")),
                false => files
                    .extend(Some(format!("{parent}{name}")).filter(|file| within(folder, file).is_some())),
            }
        }
    }
    files.sort();
    files.truncate(MAX_LISTED);
    files
}

/// The real path of a regular file, if it lies in `folder` once every link is resolved, and is not hidden.
fn within(folder: &Path, relative: &str) -> Option<PathBuf> {
    let is_plain = |path: &Path| {
        path.components()
            .all(|part| matches!(part, Component::Normal(name) if !name.as_encoded_bytes().starts_with(b".")))
    };
    let folder = folder.canonicalize().ok().filter(|_| is_plain(Path::new(relative)))?;
    let file = folder.join(relative).canonicalize().ok()?;
    (is_plain(file.strip_prefix(&folder).ok()?) && file.is_file()).then_some(file)
}

/// `None` if there is no such resource.
pub(super) fn read(settings: &Declared, uri: &str, limit: usize) -> Option<Result<Json, Error>> {
    let in_folder = |it: &'_ Resource| {
        within(&it.path, &percent_decode_str(uri.strip_prefix(&it.uri)?).decode_utf8().ok()?)
    };
    let fixed = settings.resources.iter().find(|it| it.uri == uri).map(|it| (it, it.path.clone()));
    let (resource, path) =
        fixed.or_else(|| settings.folders.iter().find_map(|it| Some((it, in_folder(it)?))))?;
    let mut bytes = Vec::new();
    std::fs::File::open(&path).ok()?.take(limit as u64 + 1).read_to_end(&mut bytes).ok()?;
    if bytes.len() > limit {
        return Some(Err(Failure::maybe_run(Reason::TooLarge, "the file is larger than max_result").into()));
    }
    // Not read as JSON, which would put a file on one line.
    let media_type = media_type(resource, &path);
    Some(Ok(Output::of_bytes(media_type.filter(|it| !it.ends_with("json")), &bytes)
        .into_contents(uri, media_type)))
}
