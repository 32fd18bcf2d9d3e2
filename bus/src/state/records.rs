//! Typed records and tables.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::backend::{Edit, RecordAction};
use crate::error::Fallible;
use crate::handle::Bus;
use crate::share::move_if_huge;
use crate::stored::{ProcessId, wire};

/// A record is a value under a key of its own, which expires. Keys are made by mcpq, from fixed words,
/// tokens and digests: never from a caller's text.
impl Bus {
    pub async fn get<T: DeserializeOwned>(&self, key: &str) -> Fallible<Option<T>> {
        self.record(key, RecordAction::Get).await
    }

    /// Removes a record. Of those who try at once, one gets it.
    pub async fn take<T: DeserializeOwned>(&self, key: &str) -> Fallible<Option<T>> {
        self.record(key, RecordAction::Take).await
    }

    pub async fn put(&self, key: &str, value: &impl Serialize, life: Duration) -> Fallible<()> {
        self.backend().record(key, RecordAction::Put(self.seal().encode(value), life)).await?;
        Ok(())
    }

    /// Stores a record that no call fails without. It fails where the bus has no memory to spare.
    pub async fn offer(&self, key: &str, value: &impl Serialize, life: Duration) -> Fallible<()> {
        self.backend().record(key, RecordAction::Offer(self.seal().encode(value), life)).await?;
        Ok(())
    }

    /// As [`offer`](Self::offer), unless there is a record. Says whether it stored this one. It is about a call that
    /// has run for `age`, and waits for a fraction of that to go with others.
    pub async fn offer_new(
        &self,
        key: &str,
        value: &impl Serialize,
        life: Duration,
        age: Duration,
    ) -> Fallible<bool> {
        let action = RecordAction::OfferIfAbsent { value: self.seal().encode(value), life, age };
        Ok(self.backend().record(key, action).await?.is_none())
    }

    /// Stores a record unless there is one, and gives the one that was there.
    pub async fn claim<T: Serialize + DeserializeOwned>(
        &self,
        key: &str,
        value: &T,
        life: Duration,
    ) -> Fallible<Option<T>> {
        self.record(key, RecordAction::PutIfAbsent(self.seal().encode(value), life)).await
    }

    /// Stores or renews a record that names this process, unless it names another. Gives whom it named before.
    /// Unlike other writes, this works in a Redis that is full.
    pub async fn hold(&self, key: &str, life: Duration) -> Fallible<Option<ProcessId>> {
        self.record(key, RecordAction::Hold(wire::encode(&self.id()), life)).await
    }

    async fn record<T: DeserializeOwned>(&self, key: &str, action: RecordAction) -> Fallible<Option<T>> {
        let Some(bytes) = self.backend().record(key, action).await? else { return Ok(None) };
        move_if_huge(bytes.len()).await;
        Ok(self.seal().decode(&bytes))
    }

    pub fn table<T>(&self, name: impl Into<String>) -> Table<'_, T> {
        Table { bus: self, name: name.into(), sealed: false, rows: PhantomData }
    }
}

/// A small map that is read whole. Each row may expire.
pub struct Table<'a, T> {
    bus: &'a Bus,
    name: String,
    sealed: bool,
    rows: PhantomData<fn(T) -> T>,
}

impl<T: Serialize + DeserializeOwned> Table<'_, T> {
    /// For rows that hold what callers say. They must expire, or they would outlast their key.
    pub(crate) fn sealed(self) -> Self {
        Self { sealed: true, ..self }
    }

    pub async fn rows(&self) -> Fallible<BTreeMap<String, T>> {
        let rows = self.bus.backend().read_table(&self.name, None).await?;
        Ok(rows.into_iter().filter_map(|(row, bytes)| Some((row, self.bus.seal().decode(&bytes)?))).collect())
    }

    pub async fn row(&self, row: &str) -> Fallible<Option<T>> {
        let rows = self.bus.backend().read_table(&self.name, Some(row)).await?;
        Ok(rows.first().and_then(|(_, bytes)| self.bus.seal().decode(bytes)))
    }

    pub async fn put(&self, row: &str, value: &T, life: Option<Duration>) -> Fallible<()> {
        self.bus.backend().edit_tables(&[Edit { life, ..self.edit(row, Some(value)) }]).await
    }

    pub async fn remove(&self, row: &str) -> Fallible<()> {
        self.bus.backend().edit_tables(&[self.edit(row, None)]).await
    }

    pub(crate) fn edit(&self, row: &str, value: Option<&T>) -> Edit {
        let encode = |value| if self.sealed { self.bus.seal().encode(value) } else { wire::encode(value) };
        Edit {
            table: self.name.clone(),
            row: row.into(),
            value: value.map(encode),
            life: None,
            only_if_absent: false,
        }
    }
}
