//! The PostgreSQL sink, in a schema of its own named `mcpq`.

use std::time::Duration;

use mcpq_bus::audit::Record;
use mcpq_protocol::{Json, digest};
use serde_json::Value;
use sqlx::{Connection, PgConnection};

use crate::error::Error;
use crate::query::Query;

/// In order. One that was released is never edited.
const MIGRATIONS: [&str; 1] = [include_str!("../../migrations/1_records.sql")];
/// An entry of an index holds some 2,700 bytes, and a NUL takes three once it is replaced.
const MAX_INDEXED: usize = 800;
const DATABASE_TIMEOUT: Duration = Duration::from_secs(15);

/// Connects, and brings the schema up to date.
pub(crate) async fn connect(url: &str) -> Result<PgConnection, Error> {
    const PREPARE: &str = "set local client_min_messages = warning;
        select pg_advisory_xact_lock(hashtext('mcpq.migrations'));
        create schema if not exists mcpq;
        create table if not exists mcpq.migrations (version bigint primary key)";
    let migrate = async {
        let mut connection = PgConnection::connect(url).await?;
        let mut transaction = connection.begin().await?;
        sqlx::raw_sql(PREPARE).execute(&mut *transaction).await?;
        let applied: i64 = sqlx::query_scalar("select count(*) from mcpq.migrations")
            .persistent(false)
            .fetch_one(&mut *transaction)
            .await?;
        for (version, migration) in (1_i64..).zip(MIGRATIONS).skip(applied as usize) {
            sqlx::raw_sql(migration).execute(&mut *transaction).await?;
            sqlx::query("insert into mcpq.migrations values ($1)")
                .bind(version)
                .persistent(false)
                .execute(&mut *transaction)
                .await?;
        }
        transaction.commit().await?;
        Ok(connection)
    };
    tokio::time::timeout(DATABASE_TIMEOUT, migrate).await?
}

/// What became of the records that the table could not take as they were.
#[derive(Default)]
pub(crate) struct Losses {
    pub(crate) clipped: u64,
    pub(crate) set_aside: u64,
}

/// No one record holds up the others: one that the table refuses goes without its payloads, or not at all.
pub(crate) async fn append(connection: &mut PgConnection, mut records: Vec<Record>) -> Result<Losses, Error> {
    let mut losses = Losses::default();
    let was_clipped: Vec<bool> = records.iter_mut().map(clip).collect();
    if try_insert(connection, &records).await?.is_ok() {
        losses.clipped = was_clipped.into_iter().map(u64::from).sum();
        return Ok(losses);
    }
    for (record, was_clipped) in records.into_iter().zip(was_clipped) {
        let Err(state) = try_insert(connection, std::slice::from_ref(&record)).await? else {
            losses.clipped += u64::from(was_clipped);
            continue;
        };
        let bare = Record { arguments: None, result: None, ..record };
        if try_insert(connection, std::slice::from_ref(&bare)).await?.is_ok() {
            losses.clipped += 1;
        } else {
            losses.set_aside += 1;
            // PostgreSQL's message is left out: it may quote the record.
            let Record { id, time, kind, outcome, server, .. } = bare;
            tracing::error!(
                id,
                time,
                kind,
                outcome,
                server,
                state,
                "PostgreSQL refuses an audit record, which is set aside"
            );
        }
    }
    Ok(losses)
}

/// Shortens each text that is too long for an index. Says whether there was one.
fn clip(record: &mut Record) -> bool {
    let mut clipped = false;
    for text in [&mut record.principal, &mut record.server, &mut record.tool].into_iter().flatten() {
        if text.len() > MAX_INDEXED {
            *text = clipped_text(text);
            clipped = true;
        }
    }
    clipped
}

/// With a digest of the whole, so that two that begin alike stay apart.
fn clipped_text(text: &str) -> String {
    format!("{}…{}", &text[..text.floor_char_boundary(MAX_INDEXED / 2)], digest(text.as_bytes()))
}

/// The inner error is the SQLSTATE of a refusal that is about the records themselves, and so would come again.
async fn try_insert(connection: &mut PgConnection, records: &[Record]) -> Result<Result<(), String>, Error> {
    /// Bad data, a broken constraint, an exceeded limit, and a trigger's own exception.
    const CLASSES: [&str; 4] = ["22", "23", "54", "P0"];
    let inserted = insert(connection, records).await;
    if let Err(Error::Postgres(sqlx::Error::Database(error))) = &inserted
        && let Some(state) = error.code()
        && CLASSES.iter().any(|class| state.starts_with(class))
    {
        return Ok(Err(state.into_owned()));
    }
    inserted.map(Ok)
}

/// A record that is there already is skipped.
async fn insert(connection: &mut PgConnection, records: &[Record]) -> Result<(), Error> {
    // Payloads travel as text, because PostgreSQL would refuse the whole batch over one `\u0000` in them.
    const INSERT: &str = "insert into mcpq.audit
        select r.id, r.time, r.kind, r.action, r.outcome, r.duration_ms, r.principal, r.toolset, r.server,
               r.tool, r.address, r.user_agent, r.trace_id, r.detail, p.arguments::json, p.result::json
        from unnest($1::text[], $2::text[], $3::text[]) as p(record, arguments, result),
             json_populate_record(null::mcpq.audit, p.record::json) as r
        on conflict (id) do nothing";
    let text = |json: &Option<Json>| json.as_ref().map(|json| json.as_str().to_owned());
    let insert = sqlx::query(INSERT)
        .bind(records.iter().map(row_without_payloads).collect::<Vec<_>>())
        .bind(records.iter().map(|record| text(&record.arguments)).collect::<Vec<_>>())
        .bind(records.iter().map(|record| text(&record.result)).collect::<Vec<_>>())
        // A pooler in transaction mode keeps no prepared statements.
        .persistent(false);
    tokio::time::timeout(DATABASE_TIMEOUT, insert.execute(connection)).await??;
    Ok(())
}

/// As JSON, with each NUL replaced, since PostgreSQL's text cannot hold one.
fn row_without_payloads(record: &Record) -> String {
    let mut row = serde_json::json!(Record { arguments: None, result: None, ..record.clone() });
    if let Some(fields) = row.as_object_mut() {
        for value in fields.values_mut() {
            if let Value::String(text) = value {
                *text = text.replace('\0', "\u{fffd}");
            }
        }
    }
    row.to_string()
}

pub(crate) async fn read(url: &str, query: &Query) -> Result<Vec<Record>, Error> {
    const SELECT: &str = r#"select row_to_json(r)::text from (
        select id, to_char(a.time at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.MS"Z"') as time,
               kind, action, outcome, duration_ms, principal, toolset, server, tool,
               address, user_agent, trace_id, detail, arguments, result
        from mcpq.audit as a
        where ($1::text is null or kind = $1) and ($2::text is null or principal = $2)
          and ($3::text is null or server = $3) and ($4::text is null or tool = $4)
          and ($5::text is null or outcome = $5) and ($6::text is null or a.time >= $6::timestamptz)
        order by a.time desc limit $7) as r"#;
    let filters = [&query.kind, &query.principal, &query.server, &query.tool, &query.outcome, &query.since];
    let mut select = sqlx::query_scalar(SELECT);
    for filter in filters {
        let as_stored =
            |text: &String| if text.len() > MAX_INDEXED { clipped_text(text) } else { text.clone() };
        select = select.bind(filter.as_ref().map(as_stored));
    }
    let select = select.bind(i64::try_from(query.limit).unwrap_or(i64::MAX)).persistent(false);
    let mut connection = tokio::time::timeout(DATABASE_TIMEOUT, PgConnection::connect(url)).await??;
    let fetched = tokio::time::timeout(DATABASE_TIMEOUT, select.fetch_all(&mut connection)).await?;
    let rows: Vec<String> = match fetched {
        // No writer has made the table yet.
        Err(sqlx::Error::Database(error)) if error.code().as_deref() == Some("42P01") => Vec::new(),
        rows => rows?,
    };
    Ok(rows.iter().filter_map(|row| serde_json::from_str(row).ok()).collect())
}
