//! `mcpq key`: makes an API key, and the entry of the configuration that admits it.

use std::process::ExitCode;

use mcpq_bus::Token;
use mcpq_protocol::{Json, sha256};

use crate::error::Error;
use crate::terminal::outln;

/// The key alone goes to standard output, so that a script can capture it.
pub(crate) fn run(name: &str) -> Result<ExitCode, Error> {
    let key = format!("mcpq_{}{}", Token::random(), Token::random());
    outln!("{key}");
    eprintln!("\nThat is the key, and it is not stored anywhere. This admits it:\n");
    let quoted_name = Json::of(name);
    let digest = sha256(key.as_bytes());
    eprintln!("auth:\n  keys:\n    - {{ name: {quoted_name:?}, sha256: \"{digest}\" }}");
    Ok(ExitCode::SUCCESS)
}
