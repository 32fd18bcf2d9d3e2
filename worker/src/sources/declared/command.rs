//! Runs a command tool: a program and a list of words, never a shell.

use mcpq_config::declared::Command;
use mcpq_config::{Secret, Stdio, Template};
use mcpq_protocol::{Failure, Outcome, Reason};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};

use super::arguments::Arguments;
use crate::outbound::{Child, ErrorKind, SourceError};
use crate::sources::api::refusal;
use crate::sources::output::Output;

const MAX_ERRORS: usize = 16 << 10;

pub(super) async fn run(
    command: &Command,
    arguments: &Arguments<'_>,
    max_result: usize,
) -> Result<Outcome, SourceError> {
    let words = match words(command, arguments) {
        Ok(words) => words,
        Err(cause) => return Ok(refusal(cause)),
    };
    // Dropping it, as a cancellation or a deadline does, kills its whole group.
    let mut child = Child::spawn(&Stdio { args: Secret::new(words), ..command.process.clone() })?;
    let (stdin, stdout, stderr) =
        (child.process.stdin.take(), child.process.stdout.take(), child.process.stderr.take());
    let write = async {
        let input =
            command.stdin.as_ref().and_then(|it| it.fill(|name| arguments.text(name))).unwrap_or_default();
        // A program may end without reading its input.
        let _ = stdin?.write_all(input.as_bytes()).await;
        Some(())
    };
    let too_large = || Failure::maybe_run(Reason::TooLarge, "the command's output is larger than max_result");
    let output = async {
        Some(read(stdout, max_result + 1, false).await)
            .filter(|it| it.len() <= max_result)
            .ok_or_else(too_large)
    };
    let rest = async { Ok(tokio::join!(write, read(stderr, MAX_ERRORS, true)).1) };
    let (output, errors) = match tokio::try_join!(output, rest) {
        Ok(streams) => streams,
        Err(failure) => return Ok(failure.into()),
    };
    let status = child.process.wait().await.map_err(|cause| SourceError::new(ErrorKind::Sent, cause))?;
    Ok(match status.success() {
        true => Outcome::Result(Output::of_bytes(None, &output).into_result(false)),
        false => refusal(
            format!("{status}\n{}", String::from_utf8_lossy(&[errors, output].concat())).trim_end().into(),
        ),
    })
}

/// The first `limit` bytes. With `drain`, the rest is read too, so that the program does not block.
async fn read(stream: Option<impl AsyncRead + Unpin>, limit: usize, drain: bool) -> Vec<u8> {
    let mut bytes = Vec::new();
    if let Some(mut stream) = stream {
        let _ = (&mut stream).take(limit as u64).read_to_end(&mut bytes).await;
        if drain {
            let _ = tokio::io::copy(&mut stream, &mut tokio::io::sink()).await;
        }
    }
    bytes
}

fn words(command: &Command, arguments: &Arguments<'_>) -> Result<Vec<String>, String> {
    /// Bounded well below what `exec` takes for one word.
    const MAX_WORD: usize = 100_000;
    let (mut words, mut options_ended) = (Vec::new(), false);
    for word in command.process.args.expose() {
        let template = Template::parse(word);
        let name = template.arguments().next().unwrap_or_default();
        for text in arguments.texts(&template) {
            if text.starts_with('-') && template.head().is_empty() && !options_ended {
                return Err(format!("{name} cannot begin with `-`: the command would take it for an option"));
            }
            if text.contains('\0') || text.len() > MAX_WORD {
                return Err(format!(
                    "{name} goes on a command line, and cannot hold NUL or more than {MAX_WORD} bytes"
                ));
            }
            words.push(text);
        }
        options_ended |= word == "--";
    }
    Ok(words)
}
