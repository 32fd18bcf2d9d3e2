//! How to reach Redis.

use std::time::Duration;

use parking_lot::Mutex;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, ConnectionInfo, IntoConnectionInfo,
    RedisConnectionInfo, TlsCertificates,
};

pub(crate) type Address = (String, u16);

/// No `Debug`: it holds passwords.
#[derive(Clone, Default)]
pub struct RedisOptions {
    /// The server, some nodes of a Cluster (which is detected), or the sentinels.
    pub hosts: Vec<Address>,
    /// The master's name, if the hosts are sentinels.
    pub sentinel_master: Option<String>,
    pub database: i64,
    pub username: Option<String>,
    pub password: Option<String>,
    pub sentinel_username: Option<String>,
    pub sentinel_password: Option<String>,
    pub tls: bool,
    /// PEM, to trust instead of the system's roots.
    pub ca: Option<String>,
    /// A PEM certificate and key.
    pub identity: Option<(String, String)>,
    pub prefix: String,
    pub shards: u16,
    /// The first seals, and any of them opens.
    pub encryption_keys: Vec<String>,
    pub session_idle: Duration,
    /// Start a call that is unsafe to retry without waiting until the replicas know of that.
    pub ignores_replicas: bool,
    /// The bytes that each master may hold, where that is less than its `maxmemory`.
    pub max_memory: Option<usize>,
    /// The bytes that Redis takes in one request.
    pub max_request: Option<usize>,
}

#[derive(Debug, thiserror::Error)]
#[error("the TLS settings for Redis cannot be used: {0}")]
pub struct InvalidTls(#[from] redis::RedisError);

/// Turns an address into everything that it takes to connect there.
pub(crate) struct Dialer {
    template: ConnectionInfo,
    logins: Mutex<Logins>,
}

struct Logins {
    data: RedisConnectionInfo,
    sentinel: RedisConnectionInfo,
}

impl Logins {
    fn of(options: &RedisOptions) -> Self {
        Self {
            data: login(&options.username, &options.password).set_db(options.database),
            sentinel: login(&options.sentinel_username, &options.sentinel_password),
        }
    }
}

impl Dialer {
    pub(crate) fn new(options: &RedisOptions) -> Result<Self, InvalidTls> {
        let mut template = ConnectionAddr::Tcp(String::new(), 0).into_connection_info()?;
        if options.tls {
            let address =
                ConnectionAddr::TcpTls { host: String::new(), port: 0, insecure: false, tls_params: None };
            let identity = options.identity.clone();
            let certificates = TlsCertificates {
                client_tls: identity
                    .map(|(cert, key)| ClientTlsConfig { client_cert: cert.into(), client_key: key.into() }),
                root_cert: options.ca.clone().map(String::into_bytes),
            };
            template = Client::build_with_tls(address, certificates)?.get_connection_info().clone();
        }
        Ok(Self {
            template: template.set_tcp_settings(TcpSettings::default().set_nodelay(true)),
            logins: Mutex::new(Logins::of(options)),
        })
    }

    /// For the connections that are made from now on.
    pub(crate) fn set_logins(&self, options: &RedisOptions) {
        *self.logins.lock() = Logins::of(options);
    }

    pub(crate) fn data_node(&self, address: &Address) -> ConnectionInfo {
        self.at(address).set_redis_settings(self.logins.lock().data.clone())
    }

    pub(crate) fn sentinel(&self, address: &Address) -> ConnectionInfo {
        self.at(address).set_redis_settings(self.logins.lock().sentinel.clone())
    }

    fn at(&self, address: &Address) -> ConnectionInfo {
        let mut target = self.template.addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } = &mut target {
            (*host, *port) = address.clone();
        }
        self.template.clone().set_addr(target)
    }

    /// The crate's own timeouts know nothing of `BLOCK` or of a payload's size, so callers set theirs.
    pub(crate) fn config() -> AsyncConnectionConfig {
        AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None)
            .set_pipeline_buffer_size(1024)
    }
}

fn login(username: &Option<String>, password: &Option<String>) -> RedisConnectionInfo {
    let mut info = RedisConnectionInfo::default().set_skip_set_lib_name();
    if let Some(username) = username {
        info = info.set_username(username);
    }
    if let Some(password) = password {
        info = info.set_password(password);
    }
    info
}
