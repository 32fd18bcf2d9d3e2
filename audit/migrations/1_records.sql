create table mcpq.audit (
    id          text primary key,
    time        timestamptz not null,
    kind        text not null,
    action      text not null,
    outcome     text not null,
    duration_ms double precision not null,
    principal   text,
    toolset     text,
    server      text,
    tool        text,
    address     text,
    user_agent  text,
    trace_id    text,
    detail      text,
    -- Not jsonb, which would respell numbers and refuse some strings.
    arguments   json,
    result      json
);

create index on mcpq.audit (time);
create index on mcpq.audit (principal, time);
create index on mcpq.audit (server, tool, time);

-- With no policy, only the owner can read it, even where an API exposes the schema.
alter table mcpq.audit enable row level security;

create view mcpq.tool_usage with (security_invoker = true) as
select server,
       tool,
       count(*)                                                  as calls,
       count(*) filter (where outcome <> 'ok')                   as failures,
       count(distinct principal)                                 as principals,
       percentile_cont(0.5) within group (order by duration_ms)  as median_ms,
       percentile_cont(0.95) within group (order by duration_ms) as p95_ms,
       max(time)                                                 as last_call
from mcpq.audit
where kind = 'call' and action = 'tools/call'
group by server, tool;
