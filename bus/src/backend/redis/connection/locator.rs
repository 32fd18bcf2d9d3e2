//! Finds the master that holds a slot: on one server, through Sentinel, or in a Cluster.
//!
//! Every key of a shard is in one slot, so a shard needs just one plain connection to the right node.
//! That lets one code path serve all three set-ups, `BLOCK` and `WAIT` included.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering};

use redis::aio::MultiplexedConnection;
use redis::{Client, FromRedisValue, RedisResult, Value};
use tokio::sync::Mutex;

use super::fault::{Fault, REPLY_TIMEOUT, with_timeout};
use super::options::{Address, Dialer};

pub(crate) struct Locator {
    pub(crate) dialer: Dialer,
    sentinel_master: Option<String>,
    seeds: Mutex<Seeds>,
    /// The last answer led nowhere, so another seed is to be asked.
    skips_seed: AtomicBool,
}

/// The nodes or sentinels that can be asked. The first is asked next.
struct Seeds {
    addresses: Vec<Address>,
    connection: Option<MultiplexedConnection>,
    /// A lone server, which has nothing to tell.
    standalone: bool,
}

/// The masters, and the slots of each.
pub(crate) struct Layout(Vec<(RangeInclusive<u16>, Address)>);

impl Layout {
    fn one(master: Address) -> Self {
        Self(vec![(0..=u16::MAX, master)])
    }

    pub(crate) fn master_of(&self, slot: u16) -> Result<&Address, Fault> {
        let found = self.0.iter().find(|(slots, _)| slots.contains(&slot));
        found
            .map(|(_, master)| master)
            .ok_or_else(|| Fault::unreachable(format!("no node serves slot {slot}")))
    }
}

impl Locator {
    pub(crate) fn new(dialer: Dialer, addresses: Vec<Address>, sentinel_master: Option<String>) -> Self {
        Self {
            dialer,
            sentinel_master,
            skips_seed: AtomicBool::new(false),
            seeds: Mutex::new(Seeds { addresses, connection: None, standalone: false }),
        }
    }

    /// Has the next question go to another seed.
    pub(crate) fn skip_seed(&self) {
        self.skips_seed.store(true, Ordering::Release);
    }

    pub(crate) async fn layout(&self) -> Result<Layout, Fault> {
        let mut seeds = self.seeds.lock().await;
        if seeds.standalone {
            return Ok(Layout::one(seeds.addresses[0].clone()));
        }
        if self.skips_seed.swap(false, Ordering::AcqRel) {
            seeds.connection = None;
            seeds.addresses.rotate_left(1);
        }
        let mut fault = Fault::unreachable("no host is configured");
        for _ in 0..seeds.addresses.len() + usize::from(seeds.connection.is_some()) {
            match with_timeout(REPLY_TIMEOUT, self.ask(&mut seeds)).await {
                Ok(Some(layout)) if !layout.0.is_empty() => return Ok(layout),
                Ok(Some(_)) => fault = Fault::unreachable("the cluster has no slots"),
                Ok(None) => fault = Fault::unreachable("the sentinels know no master of that name"),
                Err(cause) => fault = Fault::unreachable(cause),
            }
            seeds.connection = None;
            seeds.addresses.rotate_left(1);
        }
        Err(fault)
    }

    async fn ask(&self, seeds: &mut Seeds) -> RedisResult<Option<Layout>> {
        let seed = seeds.addresses[0].clone();
        let mut connection = match seeds.connection.take() {
            Some(connection) => connection,
            None => {
                let info = if self.sentinel_master.is_some() { Dialer::sentinel } else { Dialer::data_node };
                let client = Client::open(info(&self.dialer, &seed))?;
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
                seeds.standalone = true;
                return Ok(Some(Layout::one(seed)));
            }
            let ranges = redis::cmd("CLUSTER").arg("SLOTS").query_async(&mut connection).await?;
            Some(cluster_layout(ranges, &seed, &mut seeds.addresses))
        };
        seeds.connection = Some(connection);
        Ok(layout)
    }
}

/// Reads `CLUSTER SLOTS`, and notes each node as a further seed.
fn cluster_layout(ranges: Vec<Vec<Value>>, seed: &Address, seeds: &mut Vec<Address>) -> Layout {
    const MAX_SEEDS: usize = 64;
    let mut masters = Vec::new();
    for range in &ranges {
        let [first, last, nodes @ ..] = &range[..] else { continue };
        for node in nodes.iter().filter_map(|node| address_of(node, seed)) {
            if !seeds.contains(&node) {
                // The last are those that failed most recently.
                seeds.truncate(MAX_SEEDS - 1);
                seeds.insert(1, node);
            }
        }
        let master = nodes.first().and_then(|node| address_of(node, seed));
        if let (Some(first), Some(last), Some(master)) = (number(first), number(last), master) {
            masters.push((first..=last, master));
        }
    }
    Layout(masters)
}

fn address_of(node: &Value, seed: &Address) -> Option<Address> {
    let [host, port, ..] = node.as_sequence()? else { return None };
    // A node that does not know its own name leaves it blank.
    let host = String::from_redis_value_ref(host).ok().filter(|host| !matches!(&**host, "" | "?"));
    Some((host.unwrap_or_else(|| seed.0.clone()), number(port)?))
}

fn number(value: &Value) -> Option<u16> {
    u16::from_redis_value_ref(value).ok()
}
