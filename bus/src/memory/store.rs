//! Sessions, allowances, records and tables in memory.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use async_trait::async_trait;
use mcpq_protocol::Failure;
use tokio::time::Instant;

use super::{Expiring, Memory};
use crate::backend::{Edit, Fallible, RecordAction, Store};
use crate::{Admission, Refusal, SessionId};

#[derive(Default)]
pub(super) struct Contents {
    sessions: Expiring<SessionId, BTreeMap<String, String>>,
    /// Each expires at the moment when its allowance is whole again.
    buckets: Expiring<String, ()>,
    records: Expiring<String, Vec<u8>>,
    tables: HashMap<String, Expiring<String, Vec<u8>>>,
}

impl Contents {
    fn use_session(&mut self, id: SessionId, idle: Duration) -> Option<&mut BTreeMap<String, String>> {
        let (fields, expiry) = self.sessions.get(&id)?;
        *expiry = Some(Instant::now() + idle);
        Some(fields)
    }
}

impl Memory {
    /// Checks the session, then `room`, then the allowances: a call that is refused costs nothing.
    pub(super) fn check(&self, admission: &Admission, room: bool) -> Result<(), Refusal> {
        if admission.session.is_none() && admission.buckets.is_empty() && room {
            return Ok(());
        }
        let mut store = self.0.store.lock();
        if let Some(session) = admission.session {
            store.use_session(session, self.0.session_idle).ok_or(Refusal::NoSession)?;
        }
        if !room {
            return Err(Refusal::queue_full());
        }
        let now = Instant::now();
        let mut wait = Duration::ZERO;
        let mut debts = Vec::with_capacity(admission.buckets.len());
        for bucket in &admission.buckets {
            let whole_at = store.buckets.get(&bucket.key).and_then(|(_, expiry)| *expiry).unwrap_or(now);
            let debt = whole_at.saturating_duration_since(now) + bucket.interval;
            wait = wait.max(debt.saturating_sub(bucket.interval.saturating_mul(bucket.burst)));
            debts.push(debt);
        }
        if !wait.is_zero() {
            return Err(Failure::rate_limited(wait).into());
        }
        for (bucket, debt) in admission.buckets.iter().zip(debts) {
            store.buckets.entries.insert(bucket.key.clone(), ((), Some(now + debt)));
        }
        Ok(())
    }
}

#[async_trait]
impl Store for Memory {
    async fn open_session(&self, id: SessionId, max_sessions: usize) -> Fallible<bool> {
        let sessions = &mut self.0.store.lock().sessions;
        // Looking it up sweeps those that have expired.
        let room = sessions.get(&id).is_some() || sessions.entries.len() < max_sessions;
        if room {
            sessions.put(id, BTreeMap::new(), Some(self.0.session_idle));
        }
        Ok(room)
    }

    async fn session(
        &self,
        id: SessionId,
        edit: Option<(&str, Option<&str>)>,
    ) -> Fallible<Option<Vec<(String, String)>>> {
        let mut store = self.0.store.lock();
        let Some(fields) = store.use_session(id, self.0.session_idle) else { return Ok(None) };
        match edit {
            Some((field, Some(value))) => fields.insert(field.into(), value.into()),
            Some((field, None)) => fields.remove(field),
            None => None,
        };
        Ok(Some(fields.clone().into_iter().collect()))
    }

    async fn close_session(&self, id: SessionId) -> Fallible<bool> {
        Ok(self.0.store.lock().sessions.take(&id).is_some())
    }

    async fn count_sessions(&self) -> Fallible<u64> {
        Ok(self.0.store.lock().sessions.sweep().len() as u64)
    }

    async fn record(&self, key: &str, action: RecordAction) -> Fallible<Option<Vec<u8>>> {
        let (records, key) = (&mut self.0.store.lock().records, key.to_owned());
        let before = records.get(&key).map(|(value, _)| value.clone());
        match action {
            RecordAction::Take => drop(records.take(&key)),
            RecordAction::Put(value, life) => records.put(key, value, Some(life)),
            RecordAction::PutIfAbsent(value, life) if before.is_none() => records.put(key, value, Some(life)),
            RecordAction::Get | RecordAction::PutIfAbsent(..) => {}
        }
        Ok(before)
    }

    async fn edit_tables(&self, edits: &[Edit]) -> Fallible<()> {
        let mut store = self.0.store.lock();
        for edit in edits {
            let table = store.tables.entry(edit.table.clone()).or_default();
            let present = table.get(&edit.row).is_some();
            match &edit.value {
                Some(_) if edit.only_if_absent && present => {}
                Some(value) => table.put(edit.row.clone(), value.clone(), edit.life),
                None => drop(table.take(&edit.row)),
            }
        }
        Ok(())
    }

    async fn read_table(&self, table: &str, row: Option<&str>) -> Fallible<Vec<(String, Vec<u8>)>> {
        let mut store = self.0.store.lock();
        let Some(table) = store.tables.get_mut(table) else { return Ok(Vec::new()) };
        Ok(match row.map(str::to_owned) {
            Some(row) => table.get(&row).map(|(value, _)| (row.clone(), value.clone())).into_iter().collect(),
            None => table.sweep().iter().map(|(row, (value, _))| (row.clone(), value.clone())).collect(),
        })
    }
}
