//! The `redis` section.

use crate::read::Section;
use crate::values::{RedisUrl, Secret};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Redis {
    pub url: Option<RedisUrl>,
    /// Comes before the one in the URL, and is taken as it is.
    pub password: Option<Secret>,
    pub prefix: String,
    /// How many hash slots the keys are spread over. The same for every process.
    pub shards: u16,
    pub sentinel_username: Option<String>,
    pub sentinel_password: Option<Secret>,
    /// PEM, to trust instead of the system's roots.
    pub ca: Option<String>,
    /// A PEM certificate and key, for servers that ask for one.
    pub identity: Option<(String, Secret)>,
    /// The first seals what is stored, and any of them opens it.
    pub encryption_keys: Vec<Secret>,
    /// Whether a call that is unsafe to retry starts only once the replicas know of that.
    pub wait_for_replicas: bool,
    /// The bytes that each master may hold, where that is less than its `maxmemory`.
    pub max_memory: Option<usize>,
    /// The bytes that Redis takes in one request.
    pub max_request: Option<usize>,
}

impl Default for Redis {
    fn default() -> Self {
        Self {
            url: None,
            password: None,
            prefix: "mcpq".into(),
            shards: 1,
            sentinel_username: None,
            sentinel_password: None,
            ca: None,
            identity: None,
            encryption_keys: Vec::new(),
            wait_for_replicas: true,
            max_memory: None,
            max_request: None,
        }
    }
}

impl Redis {
    /// The same without its user names, passwords and encryption keys, which can change while a process runs.
    pub fn without_secrets(&self) -> Self {
        let url = self.url.clone().map(|url| RedisUrl { username: None, password: None, ..url });
        Self {
            url,
            password: None,
            sentinel_username: None,
            sentinel_password: None,
            encryption_keys: Vec::new(),
            ..self.clone()
        }
    }

    pub fn encryption_key(text: &str) -> Result<Secret, &'static str> {
        if text.len() < 32 {
            return Err("must be at least 32 random characters, as from `openssl rand -hex 32`");
        }
        Ok(Secret::new(text.into()))
    }

    pub(crate) fn read(&mut self, section: &mut Section<'_>) {
        section.set("url", &mut self.url, |field| field.parsed(str::parse).map(Some));
        section.set("password", &mut self.password, |field| field.text().map(Secret::new).map(Some));
        section.set("prefix", &mut self.prefix, |field| field.parsed(parse_prefix));
        section.set("shards", &mut self.shards, |field| field.number(1..=256)?.try_into().ok());
        section.set("wait_for_replicas", &mut self.wait_for_replicas, |field| field.flag());
        section.set("max_memory", &mut self.max_memory, |field| field.size().map(Some));
        section.set("max_request", &mut self.max_request, |field| {
            let size = field.size()?;
            field.check(if size < 1 << 20 { Err("must be at least 1MiB") } else { Ok(Some(size)) })
        });
        section.set("sentinel_username", &mut self.sentinel_username, |field| field.text().map(Some));
        section.set("sentinel_password", &mut self.sentinel_password, |field| {
            field.text().map(Secret::new).map(Some)
        });
        section.set("ca_file", &mut self.ca, |field| field.file_text().map(Some));
        section.set("encryption_keys", &mut self.encryption_keys, |field| {
            field.each(|key| key.parsed(Self::encryption_key))
        });
        match (section.get("cert_file"), section.get("key_file")) {
            (Some(cert), Some(key)) => {
                let cert = cert.file_text();
                let key = key.file_text().map(Secret::new);
                self.identity = cert.zip(key);
            }
            (Some(one), None) | (None, Some(one)) => one.fault("`cert_file` and `key_file` go together"),
            (None, None) => {}
        }
    }
}

fn parse_prefix(text: &str) -> Result<String, &'static str> {
    let valid = !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-.:".contains(c));
    if !valid {
        return Err("expected letters, digits, `_`, `-`, `.` or `:`");
    }
    Ok(text.into())
}
