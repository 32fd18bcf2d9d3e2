//! How a request fails.

/// A request got no whole response. The text is the innermost cause, and holds no URL or header.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// No byte of the request was written.
    #[error("cannot connect: {0}")]
    Unsent(String),
    /// The server may have the request, and may have acted on it.
    #[error("the connection broke: {0}")]
    Interrupted(String),
    /// The server answered, with a body that is not what its `Content-Encoding` says or in an unknown one.
    #[error("the answer cannot be decoded: {0}")]
    Undecodable(String),
}

impl Error {
    pub(crate) fn unsent(error: &dyn std::error::Error) -> Self {
        Self::Unsent(root_cause(error))
    }

    pub(crate) fn by_proxy(error: &dyn std::error::Error) -> Self {
        Self::Unsent(format!("by way of the proxy: {}", root_cause(error)))
    }

    pub(crate) fn interrupted(error: &dyn std::error::Error) -> Self {
        Self::Interrupted(root_cause(error))
    }

    pub fn may_have_arrived(&self) -> bool {
        !matches!(self, Self::Unsent(_))
    }

    /// What the system or the TLS library said, such as `Connection refused`.
    pub fn cause(&self) -> &str {
        let (Self::Unsent(cause) | Self::Interrupted(cause) | Self::Undecodable(cause)) = self;
        cause
    }
}

fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
