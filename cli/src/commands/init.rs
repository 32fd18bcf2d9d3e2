//! `mcpq init`.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use crate::error::Error;
use crate::settings::setup::DEFAULT_FILE;
use crate::terminal::outln;

#[derive(clap::Args)]
#[group(id = "init")]
pub(crate) struct Args {
    /// A desktop or editor file whose servers to take over
    #[arg(value_name = "MCP_JSON")]
    from: Option<PathBuf>,
    /// Where to write
    #[arg(short, long, default_value = DEFAULT_FILE)]
    output: PathBuf,
}

impl Args {
    pub(crate) fn run(self) -> Result<ExitCode, Error> {
        let text = match self.from {
            None => include_str!("../../templates/mcpq.yaml").into(),
            Some(file) => {
                let (yaml, warnings) = mcpq_config::import(&file)?;
                warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
                yaml
            }
        };
        create(&self.output, &text)?;
        outln!("Next: mcpq check --connect --config {0}, then mcpq run --config {0}", self.output.display());
        Ok(ExitCode::SUCCESS)
    }
}

/// Writes a file that must not exist yet. Only its owner can read it, since it may come to hold keys.
pub(super) fn create(path: &Path, text: &str) -> Result<(), Error> {
    use std::os::unix::fs::OpenOptionsExt;
    let written = std::fs::File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)
        .and_then(|mut file| file.write_all(text.as_bytes()));
    written.map(|()| outln!("Wrote {}", path.display())).map_err(|cause| match cause.kind() {
        std::io::ErrorKind::AlreadyExists => {
            Error::failed(format!("{} exists already, and was left as it is", path.display()))
        }
        _ => Error::failed(format!("cannot write {}: {cause}", path.display())),
    })
}
