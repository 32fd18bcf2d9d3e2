//! A mapping with fixed keys, in which a misspelt key is a fault.

use super::Field;

pub(crate) struct Section<'a> {
    whole: Field<'a>,
    unread: Vec<(&'a str, Field<'a>)>,
    known: Vec<&'static str>,
}

/// `maxQueue`, `max-queue` and `MAX_QUEUE` are all `max_queue`.
fn fold(key: &str) -> String {
    key.chars().filter(|c| !matches!(c, '_' | '-' | ' ')).flat_map(char::to_lowercase).collect()
}

impl<'a> Section<'a> {
    pub(super) fn new(whole: Field<'a>) -> Self {
        Self { unread: whole.table(), whole, known: Vec::new() }
    }

    /// The mapping itself, for faults that belong to no one key.
    pub(crate) fn whole(&self) -> &Field<'a> {
        &self.whole
    }

    pub(crate) fn has_any(&self, keys: &[&str]) -> bool {
        self.unread.iter().any(|(name, _)| keys.iter().any(|key| fold(key) == fold(name)))
    }

    /// Takes a key. One with no value counts as absent.
    pub(crate) fn get(&mut self, key: &'static str) -> Option<Field<'a>> {
        self.known.push(key);
        let wanted = fold(key);
        let mut found = self.unread.extract_if(.., |(name, _)| fold(name) == wanted).map(|(_, field)| field);
        let first = found.next();
        found.for_each(|again| again.fault("is given twice"));
        first.filter(|field| !field.is_null())
    }

    pub(crate) fn read<T>(
        &mut self,
        key: &'static str,
        read: impl FnOnce(&Field<'a>) -> Option<T>,
    ) -> Option<T> {
        read(&self.get(key)?)
    }

    pub(crate) fn require<T>(
        &mut self,
        key: &'static str,
        read: impl FnOnce(&Field<'a>) -> Option<T>,
    ) -> Option<T> {
        let field = self.get(key);
        read(&self.whole.check(field.ok_or_else(|| format!("needs `{key}`")))?)
    }

    /// Overwrites a default if the key is present and valid.
    pub(crate) fn set<T>(
        &mut self,
        key: &'static str,
        place: &mut T,
        read: impl FnOnce(&Field<'a>) -> Option<T>,
    ) {
        if let Some(value) = self.read(key, read) {
            *place = value;
        }
    }

    /// For keys whose absence means "everything", which a key left blank must not be taken for.
    pub(crate) fn refuse_blank(&self, keys: &[&str]) {
        let blank = self
            .unread
            .iter()
            .filter(|(name, field)| field.is_null() && keys.iter().any(|key| fold(key) == fold(name)));
        blank.for_each(|(_, field)| field.fault("has no value; give it one, or leave the key out"));
    }

    pub(crate) fn ignore(&mut self, keys: &[&str]) {
        self.unread.retain(|(name, _)| keys.iter().all(|key| fold(key) != fold(name)));
    }

    pub(crate) fn ignore_the_rest(&mut self) {
        self.unread.clear();
    }

    pub(super) fn finish(self) {
        // `x-` keys are the customary home of YAML anchors.
        for (name, field) in self.unread.iter().filter(|(name, _)| !name.starts_with("x-")) {
            let distance = |known: &str| strsim::damerau_levenshtein(&fold(known), &fold(name));
            let nearest = self.known.iter().min_by_key(|known| distance(known));
            let hint = match nearest.filter(|known| distance(known) <= 2) {
                Some(known) => format!("did you mean `{known}`?"),
                None => format!("the keys here are {}", self.known.join(", ")),
            };
            if field.in_editors_file() {
                field.warn(format_args!("unknown key, ignored; {hint}"));
            } else {
                field.fault(format_args!("unknown key; {hint}"));
            }
        }
    }
}
