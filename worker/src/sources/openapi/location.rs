//! Where in a request a parameter goes.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Location {
    Path,
    Query,
    Header,
    Cookie,
}

impl Location {
    pub(super) fn parse(text: &str) -> Option<Self> {
        [("path", Self::Path), ("query", Self::Query), ("header", Self::Header), ("cookie", Self::Cookie)]
            .into_iter()
            .find(|it| it.0 == text)
            .map(|it| it.1)
    }
}
