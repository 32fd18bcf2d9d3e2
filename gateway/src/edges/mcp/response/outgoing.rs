//! One JSON-RPC message for the caller.

use mcpq_bus::Position;
use mcpq_protocol::{Era, Error, Id, Object, Outcome, Revision, adapt, code, message};

pub(crate) struct Outgoing {
    /// `None` for a cancelled request, which gets no response.
    pub(crate) text: Option<String>,
    pub(crate) kind: OutgoingKind,
}

pub(crate) enum OutgoingKind {
    /// Progress, a log line or a question, at this position in its call. More follows.
    Interim { position: Position, is_expendable: bool },
    /// The response, with the HTTP status that it has when nothing has gone before it, and mcpq's own error
    /// if it is one.
    Response { status: u16, error: Option<Box<Error>> },
    /// The response of a gateway that is going away, or to a caller whose credential has expired. One who can resume
    /// is spared it.
    Interrupted,
}

impl Outgoing {
    /// The end of a request, as its caller's revision has it.
    pub(crate) fn response(id: &Id, revision: Revision, end: Result<Outcome, Error>) -> Self {
        match end {
            Ok(Outcome::Result(result)) => Self::last(Some(message::response(Some(id), Ok(&result))), 200),
            Ok(Outcome::Error(error)) => {
                let code = Object::or_empty(Some(&error)).read("code");
                let status = status_for(code, revision).unwrap_or(200);
                Self::last(Some(message::response(Some(id), Err(&error))), status)
            }
            Ok(Outcome::Cancelled) => Self::last(None, 200),
            Ok(Outcome::Failed(failure)) => Self::own_error(id, revision, failure.into()),
            Err(error) => Self::own_error(id, revision, error),
        }
    }

    /// The response to a message that could not be read, among others that could.
    pub(crate) fn malformed(id: Option<&Id>, error: &Error) -> Self {
        Self::last(Some(message::response(id, Err(&error.to_json()))), 200)
    }

    pub(crate) fn is_interim(&self) -> bool {
        matches!(self.kind, OutgoingKind::Interim { .. })
    }

    pub(crate) fn is_expendable(&self) -> bool {
        matches!(self.kind, OutgoingKind::Interim { is_expendable: true, .. })
    }

    fn last(text: Option<String>, status: u16) -> Self {
        Self { text, kind: OutgoingKind::Response { status, error: None } }
    }

    fn own_error(id: &Id, revision: Revision, error: Error) -> Self {
        if matches!(error, Error::InvalidArguments { .. }) && revision.reports_bad_arguments_as_results() {
            return Self::response(id, revision, Ok(adapt::refusal(error, revision)));
        }
        let status = status_for(Some(error.code()), revision).unwrap_or(error.http_status());
        Self {
            text: Some(message::response(Some(id), Err(&error.to_json()))),
            kind: OutgoingKind::Response { status, error: Some(error.into()) },
        }
    }
}

/// The stateless era ties some codes to a status, whoever gives them.
fn status_for(code: Option<i64>, revision: Revision) -> Option<u16> {
    if revision.era() != Era::Stateless {
        return None;
    }
    match code? {
        code::METHOD_NOT_FOUND => Some(404),
        code::MISSING_CAPABILITY | code::HEADER_MISMATCH | code::UNSUPPORTED_REVISION => Some(400),
        _ => None,
    }
}
