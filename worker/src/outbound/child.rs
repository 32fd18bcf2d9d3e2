//! A child process, and everything that it starts in turn.

use std::ffi::OsString;
use std::process::{ExitStatus, Stdio};
use std::sync::LazyLock;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::process::Command;

use super::error::{ErrorKind, SourceError};

/// What a program needs to run at all. The rest of the worker's environment may hold its secrets.
const INHERITED_VARIABLES: &[&str] = &[
    "PATH",
    "HOME",
    "USER",
    "LOGNAME",
    "SHELL",
    "TERM",
    "TMPDIR",
    "TZ",
    "LANG",
    "LC_ALL",
    "LC_CTYPE",
    "SSL_CERT_FILE",
    "SSL_CERT_DIR",
    "NODE_EXTRA_CA_CERTS",
];

/// How programs, and the installers behind `npx` and `uvx`, find their way out of a company's network. These
/// are inherited in upper or lower case.
const NETWORK_VARIABLES: &[&str] = &[
    "HTTP_PROXY",
    "HTTPS_PROXY",
    "ALL_PROXY",
    "NO_PROXY",
    "NODE_USE_ENV_PROXY",
    "REQUESTS_CA_BUNDLE",
    "CURL_CA_BUNDLE",
    "NPM_CONFIG_REGISTRY",
    "NPM_CONFIG_PROXY",
    "NPM_CONFIG_HTTPS_PROXY",
    "NPM_CONFIG_NOPROXY",
    "NPM_CONFIG_CAFILE",
    "NPM_CONFIG_USERCONFIG",
    "PIP_INDEX_URL",
    "PIP_EXTRA_INDEX_URL",
    "PIP_TRUSTED_HOST",
    "PIP_PROXY",
    "PIP_CERT",
    "PIP_CONFIG_FILE",
    "PIP_NO_INDEX",
    "PIP_FIND_LINKS",
    "UV_INDEX",
    "UV_DEFAULT_INDEX",
    "UV_EXTRA_INDEX_URL",
    "UV_OFFLINE",
    "UV_FIND_LINKS",
    "UV_INSECURE_HOST",
    "UV_NATIVE_TLS",
    "UV_CONFIG_FILE",
];

/// How long a child gets to exit after its input is closed, and again after SIGTERM.
const EXIT_GRACE: Duration = Duration::from_secs(1);

/// Leads a process group of its own, which is killed when this is dropped. `npx` and shells start the
/// real server as a grandchild.
pub(crate) struct Child {
    pub(crate) process: tokio::process::Child,
    group: Option<Pid>,
}

pub(crate) struct NotStarted {
    pub(crate) error: SourceError,
    /// The system does not take a command line of this length.
    pub(crate) is_too_long: bool,
}

impl From<NotStarted> for SourceError {
    fn from(failure: NotStarted) -> Self {
        failure.error
    }
}

impl Child {
    /// Starts `stdio` with all three streams piped.
    pub(crate) fn spawn(stdio: &mcpq_config::Stdio) -> Result<Self, NotStarted> {
        let process = Command::new(&stdio.command)
            .args(stdio.args.expose())
            .current_dir(&stdio.cwd)
            .env_clear()
            .envs(INHERITED_VARIABLES.iter().filter_map(|name| Some((name, std::env::var_os(name)?))))
            .envs(network_variables())
            .envs(stdio.env.iter().map(|(name, value)| (name, value.expose())))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .process_group(0)
            .spawn();
        let process = process.map_err(|cause| {
            let hint = if stdio.cwd.is_dir() { "" } else { " (its cwd is no folder)" };
            let message = format!("cannot start {}: {cause}{hint}", stdio.command.display());
            let is_too_long = cause.kind() == std::io::ErrorKind::ArgumentListTooLong;
            NotStarted { is_too_long, error: SourceError::new(ErrorKind::Refused, message) }
        })?;
        let group = process.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
        Ok(Self { process, group })
    }

    fn signal(&self, signal: Signal) {
        if let Some(group) = self.group {
            // It fails only when the group is empty already.
            let _ = kill_process_group(group, signal);
        }
    }

    /// Waits for a child whose input has been closed to exit. One that is slow gets SIGTERM, then SIGKILL.
    pub(crate) async fn stop(mut self) -> Option<ExitStatus> {
        for signal in [Signal::TERM, Signal::KILL] {
            if tokio::time::timeout(EXIT_GRACE, self.process.wait()).await.is_err() {
                self.signal(signal);
            }
        }
        self.process.wait().await.ok()
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
    }
}

fn network_variables() -> impl Iterator<Item = (OsString, OsString)> {
    std::env::vars_os().filter(|(name, _)| {
        // These include the login for each index that has a name.
        name.to_string_lossy().starts_with("UV_INDEX_")
            || NETWORK_VARIABLES.iter().any(|known| name.eq_ignore_ascii_case(known))
    })
}

/// The passwords and tokens in the URLs that children inherit, which a child may print.
pub(crate) fn inherited_secrets() -> &'static [String] {
    static SECRETS: LazyLock<Vec<String>> = LazyLock::new(|| {
        let mut secrets = Vec::new();
        for (name, value) in network_variables() {
            if name.to_string_lossy().ends_with("_PASSWORD") {
                secrets.push(value.to_string_lossy().into_owned());
            }
            for url in value.to_string_lossy().split_whitespace() {
                let Some((before_host, _)) = url.rsplit_once('@') else { continue };
                let user_info = before_host.rsplit("://").next().unwrap_or_default();
                secrets
                    .push(user_info.split_once(':').map_or(user_info, |(_, password)| password).to_owned());
            }
        }
        secrets.retain(|secret| !secret.is_empty());
        secrets
    });
    &SECRETS
}
