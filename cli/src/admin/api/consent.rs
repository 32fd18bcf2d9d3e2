//! Handlers for approvals, which let one call run, and for grants, which stand for a time.

use std::ops::RangeInclusive;
use std::time::Duration;

use axum::extract::Path;
use bytes::Bytes;
use mcpq_bus::{Scope, Token};

use super::operator::Operator;
use super::reply::{Reply, ok};
use super::subject::Subject;
use crate::admin::problem::Problem;

/// How long a grant may stand: up to a year.
const GRANT_MILLIS: RangeInclusive<u128> = 1..=366 * 86_400_000;

pub(super) async fn list_approvals(operator: Operator) -> Reply {
    ok(&operator.bus().approval_requests().await?)
}

pub(super) async fn decide(operator: Operator, Path((id, decision)): Path<(Token, String)>) -> Reply {
    let approved = match decision.as_str() {
        "approve" => true,
        "deny" => false,
        _ => return Err(Problem::no_such("decision")),
    };
    let request = operator.bus().decide(id, approved).await?.ok_or_else(|| Problem::no_such("request"))?;
    operator.audit_consent(&decision, &request.scope, &format!(", request {id}"));
    ok(&request)
}

pub(super) async fn list_grants(operator: Operator) -> Reply {
    ok(&operator.bus().grants().await?)
}

pub(super) async fn add_grant(operator: Operator, body: Bytes) -> Reply {
    let subject = Subject::parse(&body)?;
    subject.look_up(operator.bus()).await?;
    let duration = grant_duration(&subject)?;
    let scope = grant_scope(subject)?;
    let grant = operator.bus().grant(scope, duration).await?;
    operator.audit_consent("grant", &grant.scope, &format!(", until {}", grant.expires));
    ok(&grant)
}

pub(super) async fn revoke_grant(operator: Operator, Path(id): Path<Token>) -> Reply {
    let grant = operator.bus().revoke(id).await?.ok_or_else(|| Problem::no_such("grant"))?;
    operator.audit_consent("revoke", &grant.scope, "");
    ok(&grant)
}

fn grant_duration(subject: &Subject) -> Result<Duration, Problem> {
    match subject.duration.as_deref().map(humantime::parse_duration) {
        Some(Ok(duration)) if GRANT_MILLIS.contains(&duration.as_millis()) => Ok(duration),
        _ => Err(Problem::bad_request("`duration` must be a time of up to a year, such as 8h")),
    }
}

fn grant_scope(subject: Subject) -> Result<Scope, Problem> {
    let Some(principal) = subject.principal else {
        return Err(Problem::bad_request("`principal` is needed; it is `anonymous` where there is no auth"));
    };
    let Some(tool) = subject.tool else {
        return Err(Problem::bad_request("`tool` is needed"));
    };
    let principal = if principal == "anonymous" { None } else { Some(principal) };
    Ok(Scope { principal, toolset: subject.toolset, server: subject.server, tool })
}
