//! One value of the file, read as the type that its key needs.

use std::collections::HashSet;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use super::expand::expand;
use super::{Kind, Node, Reader, Section};
use crate::Patterns;

/// Every accessor that gives `None` has recorded a fault.
#[derive(Clone)]
pub(crate) struct Field<'a> {
    pub(super) reader: &'a Reader<'a>,
    pub(super) node: &'a Node,
    pub(super) line: usize,
    pub(super) path: String,
}

impl<'a> Field<'a> {
    pub(crate) fn fault(&self, message: impl Display) {
        self.reader.faults.borrow_mut().push(self.reader.finding(self.line, &self.path, message.to_string()));
    }

    pub(crate) fn warn(&self, message: impl Display) {
        self.reader.warnings.borrow_mut().push(self.reader.finding(
            self.line,
            &self.path,
            message.to_string(),
        ));
    }

    /// Records the error of a check, if it failed.
    pub(crate) fn check<T>(&self, checked: Result<T, impl Display>) -> Option<T> {
        checked.map_err(|cause| self.fault(cause)).ok()
    }

    pub(crate) fn in_editors_file(&self) -> bool {
        self.reader.editors_own.get()
    }

    pub(crate) fn is_null(&self) -> bool {
        matches!(self.node.kind, Kind::Null)
    }

    pub(crate) fn is_list(&self) -> bool {
        matches!(self.node.kind, Kind::List(_))
    }

    /// Text, with its placeholders expanded.
    pub(crate) fn text(&self) -> Option<String> {
        self.check(match &self.node.kind {
            Kind::Text(text) | Kind::Bare(text) => expand(text, self.reader.environment, &self.reader.folder),
            Kind::Null => Err("has no value".into()),
            Kind::List(_) | Kind::Map(_) => Err("expected one value, not a list or mapping".into()),
        })
    }

    pub(crate) fn is_mapping(&self) -> bool {
        matches!(self.node.kind, Kind::Map(_))
    }

    /// Any value, as JSON.
    pub(crate) fn json(&self) -> Option<serde_json::Value> {
        self.json_with(&|field, text| match field.node.kind {
            Kind::Bare(_) if let Ok(scalar) = serde_json::from_str(text) => Some(scalar),
            _ => field.text().map(Into::into),
        })
    }

    /// Any value, as JSON whose scalars `convert` makes from the text as it was written.
    pub(crate) fn json_with(
        &self,
        convert: &impl Fn(&Self, &str) -> Option<serde_json::Value>,
    ) -> Option<serde_json::Value> {
        match &self.node.kind {
            Kind::Null => Some(serde_json::Value::Null),

            Kind::Text(text) | Kind::Bare(text) => convert(self, text),
            Kind::List(_) => self.each(|item| item.json_with(convert)),
            Kind::Map(_) => {
                self.table().into_iter().map(|(key, value)| Some((key, value.json_with(convert)?))).collect()
            }
        }
    }

    /// Text, trimmed and passed through `parse`.
    pub(crate) fn parsed<T, E: Display>(&self, parse: impl FnOnce(&str) -> Result<T, E>) -> Option<T> {
        self.check(parse(self.text()?.trim()))
    }

    /// One of `choices`, in any case.
    pub(crate) fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Option<T> {
        self.parsed(|text| match choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)) {
            Some(&(_, value)) => Ok(value),
            None => Err(format!(
                "expected one of {}",
                choices.iter().map(|it| it.0).collect::<Vec<_>>().join(", ")
            )),
        })
    }

    pub(crate) fn flag(&self) -> Option<bool> {
        self.choice(&[
            ("true", true),
            ("false", false),
            ("yes", true),
            ("no", false),
            ("on", true),
            ("off", false),
        ])
    }

    pub(crate) fn number(&self, range: RangeInclusive<usize>) -> Option<usize> {
        self.parsed(|text| {
            let digits = text.strip_suffix(".0").unwrap_or(text).replace('_', "");
            let number = digits.parse().ok().filter(|number| range.contains(number));
            number.ok_or_else(|| format!("expected a whole number from {} to {}", range.start(), range.end()))
        })
    }

    /// A count that need only be positive.
    pub(crate) fn count(&self) -> Option<usize> {
        self.number(1..=1_000_000_000)
    }

    /// A duration that may be zero.
    pub(crate) fn pause(&self) -> Option<Duration> {
        const YEAR: Duration = Duration::from_secs(366 * 24 * 3600);
        self.parsed(|text| {
            let duration = humantime::parse_duration(&text.to_lowercase()).ok().filter(|&it| it <= YEAR);
            duration.ok_or("expected a time of up to a year, with its unit, such as 500ms, 30s, 5m or 2h")
        })
    }

    pub(crate) fn duration(&self) -> Option<Duration> {
        let duration = self.pause()?;
        self.check((duration >= Duration::from_millis(1)).then_some(duration).ok_or("must be at least 1ms"))
    }

    /// A number of bytes that one Redis value can hold.
    pub(crate) fn size(&self) -> Option<usize> {
        self.parsed(|text| {
            let (digits, unit) =
                text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
            let unit: Option<usize> = match &*unit.trim().to_lowercase() {
                "" | "b" => Some(1),
                "kb" => Some(1_000),
                "mb" => Some(1_000_000),
                "kib" => Some(1 << 10),
                "mib" => Some(1 << 20),
                _ => None,
            };
            let size = digits.parse().ok().zip(unit).and_then(|(count, unit)| unit.checked_mul(count));
            size.filter(|size| (1..=256 << 20).contains(size))
                .ok_or("expected a size of up to 256MiB, such as 64KiB or 10MB")
        })
    }

    /// A path, relative to the file.
    pub(crate) fn path(&self) -> Option<PathBuf> {
        let text = self.text()?;
        Some(match (text.strip_prefix("~/"), (self.reader.environment)("HOME")) {
            (Some(rest), Some(home)) => PathBuf::from(home).join(rest),
            _ => self.reader.folder.join(text),
        })
    }

    /// The text of the file that this value names. A change to it counts as a change of configuration.
    pub(crate) fn file_text(&self) -> Option<String> {
        let path = self.path()?;
        let text = super::read_text(&path).map_err(|it| format!("{}: {}", path.display(), it.message));
        self.reader.includes.borrow_mut().push(path);
        self.check(text)
    }

    pub(crate) fn folder(&self) -> PathBuf {
        self.reader.folder.clone()
    }

    /// The items of a list. A lone value is a list of one.
    pub(crate) fn list(&self) -> Vec<Field<'a>> {
        let Kind::List(items) = &self.node.kind else { return vec![self.clone()] };
        let item =
            |(index, node): (usize, &'a Node)| self.child(node, node.line, format!("{}[{index}]", self.path));
        items.iter().enumerate().map(item).collect()
    }

    pub(crate) fn each<T, C: FromIterator<T>>(&self, read: impl FnMut(&Field<'a>) -> Option<T>) -> Option<C> {
        Some(self.list().iter().filter_map(read).collect())
    }

    pub(crate) fn patterns(&self) -> Option<Patterns> {
        self.each(|glob| Some(glob.text()?.trim().to_owned()))
    }

    /// A mapping whose keys the user chooses.
    pub(crate) fn table(&self) -> Vec<(&'a str, Field<'a>)> {
        let entries = match &self.node.kind {
            Kind::Map(entries) => entries.as_slice(),
            Kind::Null => &[],
            Kind::Text(_) | Kind::Bare(_) | Kind::List(_) => {
                self.fault("expected keys with values");
                &[]
            }
        };
        let mut seen = HashSet::new();
        let fields = entries.iter().filter_map(|entry| {
            let key = entry.key.trim();
            let path = if self.path.is_empty() { key.into() } else { format!("{}.{key}", self.path) };
            let field = self.child(&entry.value, entry.line, path);
            field.check(seen.insert(key).then_some(()).ok_or("is given twice"))?;
            Some((key, field))
        });
        fields.collect()
    }

    /// Reads a mapping with fixed keys, then reports the keys that `read` never asked for.
    pub(crate) fn section<T>(&self, read: impl FnOnce(&mut Section<'a>) -> T) -> T {
        let mut section = Section::new(self.clone());
        let value = read(&mut section);
        section.finish();
        value
    }

    fn child(&self, node: &'a Node, line: usize, path: String) -> Self {
        Self { reader: self.reader, node, line, path }
    }
}
