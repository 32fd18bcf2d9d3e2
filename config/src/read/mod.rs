//! From the bytes of a file to values, with the line and key of each at hand.

mod decode;
mod expand;
mod field;
mod json;
mod section;
mod yaml;

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};

pub(crate) use decode::{decode, read_text};
pub(crate) use expand::expand;
pub(crate) use field::Field;
pub(crate) use section::Section;

use crate::{Environment, Fault};

/// A value of either syntax. Scalars stay text, so that `1.10` and `no` mean what the key needs.
#[derive(Clone, Debug)]
pub(crate) struct Node {
    line: usize,
    kind: Kind,
}

#[derive(Clone, Debug)]
enum Kind {
    Null,
    Text(String),
    /// Written without quotes, so in a JSON template it may be a number or a boolean.
    Bare(String),
    List(Vec<Node>),
    Map(Vec<Entry>),
}

#[derive(Clone, Debug)]
struct Entry {
    key: String,
    line: usize,
    value: Node,
}

/// Text that could not be parsed, or a file that could not be read.
#[derive(Debug)]
pub(crate) struct Unreadable {
    pub(crate) line: usize,
    pub(crate) message: String,
}

/// One file being read, and what has been found in it.
pub(crate) struct Reader<'a> {
    file: &'a Path,
    /// Where relative paths start.
    folder: PathBuf,
    environment: Environment<'a>,
    /// An editor's file holds keys that are not meant for mcpq.
    editors_own: Cell<bool>,
    pub(crate) faults: RefCell<Vec<Fault>>,
    pub(crate) warnings: RefCell<Vec<Fault>>,
    /// The other files that this one names.
    pub(crate) includes: RefCell<Vec<PathBuf>>,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(file: &'a Path, environment: Environment<'a>) -> Self {
        let absolute = std::path::absolute(file).unwrap_or_else(|_| file.into());
        Self {
            file,
            folder: absolute.parent().map(Path::to_path_buf).unwrap_or_default(),
            environment,
            editors_own: Cell::new(false),
            faults: RefCell::default(),
            warnings: RefCell::default(),
            includes: RefCell::default(),
        }
    }

    /// Parses the file, or `text` in its place, as JSON if it is named or begins like JSON.
    pub(crate) fn parse(&self, text: Option<&str>) -> Option<Node> {
        let extension = self.file.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        let parsed = text.map_or_else(|| read_text(self.file), |text| Ok(text.into())).and_then(|text| {
            match &*extension {
                "json" | "jsonc" => json::parse(&text),
                _ if text.trim_start().starts_with(['{', '/']) => {
                    json::parse(&text).or_else(|_| yaml::parse(&text))
                }
                _ => yaml::parse(&text),
            }
        });
        parsed.map_err(|it| self.faults.borrow_mut().push(self.finding(it.line, "", it.message))).ok()
    }

    pub(crate) fn root(&'a self, node: &'a Node) -> Field<'a> {
        Field { reader: self, node, line: node.line, path: String::new() }
    }

    pub(crate) fn mark_as_editors_own(&self) {
        self.editors_own.set(true);
    }

    fn finding(&self, line: usize, key: &str, message: String) -> Fault {
        Fault { file: self.file.into(), line, key: key.into(), message }
    }
}
