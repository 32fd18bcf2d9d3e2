//! An entry of the `rate_limits` section.

use std::time::Duration;

use crate::read::{Field, Section};
use crate::values::Patterns;

#[derive(Clone, Debug, PartialEq)]
pub struct RateLimit {
    pub per: Per,
    /// The time in which one call's allowance comes back.
    pub interval: Duration,
    /// How many calls may come at once. By default, one period's worth.
    pub burst: u32,
    /// Over the names that tools have at `/mcp`. `None` counts every call.
    pub tools: Option<Patterns>,
}

/// Who shares one allowance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Per {
    Global,
    Principal,
    Session,
    Ip,
}

impl RateLimit {
    pub(crate) fn read(section: &mut Section<'_>) -> Option<Self> {
        let scopes = [
            ("global", Per::Global),
            ("principal", Per::Principal),
            ("session", Per::Session),
            ("ip", Per::Ip),
        ];
        let per = section.require("per", |field| field.choice(&scopes));
        let rate = section.require("rate", |field| field.parsed(parse_rate));
        let burst = section.read("burst", Field::count).and_then(|burst| u32::try_from(burst).ok());
        let tools = section.read("tools", Field::patterns);
        let (calls, period) = rate?;
        Some(Self { per: per?, interval: period / calls, burst: burst.unwrap_or(calls), tools })
    }
}

fn parse_rate(text: &str) -> Result<(u32, Duration), &'static str> {
    const EXPECTED: &str = "expected a rate such as 10/s, 600/m, 1000/h or 5000/d";
    let (calls, unit) = text.split_once('/').ok_or(EXPECTED)?;
    let seconds = match &*unit.trim().to_lowercase() {
        "s" | "sec" | "second" => 1,
        "m" | "min" | "minute" => 60,
        "h" | "hour" => 3600,
        "d" | "day" => 24 * 3600,
        _ => return Err(EXPECTED),
    };
    let calls: u32 = calls.trim().parse().map_err(|_| EXPECTED)?;
    if !(1..=1_000_000_000).contains(&calls) {
        return Err(EXPECTED);
    }
    Ok((calls, Duration::from_secs(seconds)))
}
