//! Finds the master that holds a slot: on one server, through Sentinel, or in a Cluster.
//!
//! Every key of a shard is in one slot, so a shard needs just one plain connection to the right node.
//! That lets one code path serve all three set-ups, `BLOCK` and `WAIT` included.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering};

use redis::aio::MultiplexedConnection;
use redis::{Client, FromRedisValue, RedisResult, Value};
use tokio::sync::Mutex;

use super::fault::{Fault, PATIENCE, within};
use super::options::{Address, Dialer};

pub(super) struct Locator {
    pub(super) dialer: Dialer,
    sentinel_master: Option<String>,
    guides: Mutex<Guides>,
    /// The last answer led nowhere, so another guide is to be asked.
    doubted: AtomicBool,
}

/// Those who can be asked.
struct Guides {
    addresses: Vec<Address>,
    connection: Option<MultiplexedConnection>,
    /// A lone server, which has nothing to tell.
    standalone: bool,
}

/// The masters, and the slots of each.
pub(super) struct Layout(Vec<(RangeInclusive<u16>, Address)>);

impl Layout {
    fn one(master: Address) -> Self {
        Self(vec![(0..=u16::MAX, master)])
    }

    pub(super) fn master_of(&self, slot: u16) -> Result<&Address, Fault> {
        let found = self.0.iter().find(|(slots, _)| slots.contains(&slot));
        found
            .map(|(_, master)| master)
            .ok_or_else(|| Fault::unreachable(format!("no node serves slot {slot}")))
    }
}

impl Locator {
    pub(super) fn new(dialer: Dialer, addresses: Vec<Address>, sentinel_master: Option<String>) -> Self {
        Self {
            dialer,
            sentinel_master,
            doubted: AtomicBool::new(false),
            guides: Mutex::new(Guides { addresses, connection: None, standalone: false }),
        }
    }

    pub(super) fn doubt(&self) {
        self.doubted.store(true, Ordering::Release);
    }

    pub(super) async fn layout(&self) -> Result<Layout, Fault> {
        let mut guides = self.guides.lock().await;
        if guides.standalone {
            return Ok(Layout::one(guides.addresses[0].clone()));
        }
        if self.doubted.swap(false, Ordering::AcqRel) {
            guides.connection = None;
            guides.addresses.rotate_left(1);
        }
        let mut fault = Fault::unreachable("no host is configured");
        for _ in 0..guides.addresses.len() + usize::from(guides.connection.is_some()) {
            match within(PATIENCE, self.ask(&mut guides)).await {
                Ok(Some(layout)) if !layout.0.is_empty() => return Ok(layout),
                Ok(Some(_)) => fault = Fault::unreachable("the cluster has no slots"),
                Ok(None) => fault = Fault::unreachable("the sentinels know no master of that name"),
                Err(cause) => fault = Fault::unreachable(cause),
            }
            guides.connection = None;
            guides.addresses.rotate_left(1);
        }
        Err(fault)
    }

    async fn ask(&self, guides: &mut Guides) -> RedisResult<Option<Layout>> {
        let guide = guides.addresses[0].clone();
        let mut connection = match guides.connection.take() {
            Some(connection) => connection,
            None => {
                let info = if self.sentinel_master.is_some() { Dialer::sentinel } else { Dialer::data_node };
                let client = Client::open(info(&self.dialer, &guide))?;
                client.get_multiplexed_async_connection_with_config(&Dialer::config()).await?
            }
        };
        let layout = if let Some(name) = &self.sentinel_master {
            let mut question = redis::cmd("SENTINEL");
            let master: Option<Address> =
                question.arg("GET-MASTER-ADDR-BY-NAME").arg(name).query_async(&mut connection).await?;
            master.map(Layout::one)
        } else {
            let info: String = redis::cmd("INFO").arg("cluster").query_async(&mut connection).await?;
            if !info.contains("cluster_enabled:1") {
                guides.standalone = true;
                return Ok(Some(Layout::one(guide)));
            }
            let ranges = redis::cmd("CLUSTER").arg("SLOTS").query_async(&mut connection).await?;
            Some(cluster_layout(ranges, &guide, &mut guides.addresses))
        };
        guides.connection = Some(connection);
        Ok(layout)
    }
}

/// Reads `CLUSTER SLOTS`, and notes each node as a further guide.
fn cluster_layout(ranges: Vec<Vec<Value>>, guide: &Address, guides: &mut Vec<Address>) -> Layout {
    const MAX_GUIDES: usize = 64;
    let number = |value: &Value| u16::from_redis_value_ref(value).ok();
    let address = |node: &Value| {
        let [host, port, ..] = node.as_sequence()? else { return None };
        // A node that does not know its own name leaves it blank.
        let host = String::from_redis_value_ref(host).ok().filter(|host| !matches!(&**host, "" | "?"));
        Some((host.unwrap_or_else(|| guide.0.clone()), number(port)?))
    };
    let masters = ranges.iter().filter_map(|range| {
        let [first, last, nodes @ ..] = &range[..] else { return None };
        for node in nodes.iter().filter_map(address) {
            if !guides.contains(&node) {
                // The last are those that failed most recently.
                guides.truncate(MAX_GUIDES - 1);
                guides.insert(1, node);
            }
        }
        Some((number(first)?..=number(last)?, address(nodes.first()?)?))
    });
    Layout(masters.collect())
}
