//! The PostgreSQL sink, in a schema of its own named `mcpq`.

use std::time::Duration;

use mcpq_bus::audit::Record;
use mcpq_protocol::Json;
use serde_json::Value;
use sqlx::{Connection, PgConnection};

use crate::error::Error;
use crate::query::Query;

/// In order. One that was released is never edited.
const MIGRATIONS: [&str; 1] = [include_str!("../../migrations/1_records.sql")];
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

/// A record that is there already is skipped.
pub(crate) async fn append(connection: &mut PgConnection, records: &[Record]) -> Result<(), Error> {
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
        select = select.bind(filter.clone());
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
