# For `promtool test rules`. Series step once a minute.
rule_files: [../../../deploy/helm/mcpq/files/alerts.yaml]
evaluation_interval: 1m

tests:
  - name: the last gateway goes
    interval: 1m
    input_series:
      - { series: 'mcpq_build_info{job="a",instance="g1",role="gateway"}', values: 1 1 stale }
      - { series: 'mcpq_build_info{job="a",instance="w1",role="worker"}', values: 1x10 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="McpqNoGateway"}', value: 1 }]

  - name: one process stops answering, and so does a target of another job
    interval: 1m
    input_series:
      - { series: 'mcpq_build_info{job="a",instance="g1",role="gateway"}', values: 1x10 }
      - { series: 'up{job="a",instance="w1"}', values: 0x10 }
      - { series: 'up{job="other",instance="x"}', values: 0x10 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="McpqProcessDown"}', value: 1 }]

  - name: two processes lose Redis
    interval: 1m
    input_series:
      - { series: 'mcpq_redis_up{job="a",instance="g1"}', values: 0x10 }
      - { series: 'mcpq_redis_up{job="a",instance="w1"}', values: 0x10 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="McpqRedisDown"}', value: 1 }]

  - name: calls wait and time out with no worker
    interval: 1m
    input_series:
      - { series: 'mcpq_workers_ready{job="a",instance="g1",server="s"}', values: 0x10 }
      - { series: 'mcpq_queue_depth{job="a",instance="g1",server="s"}', values: 1 0 1 0 1 0 1 0 1 0 1 }
      - { series: 'mcpq_queue_oldest_age_seconds{job="a",instance="g1",server="s"}', values: 30x10 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="McpqNoWorkers"}', value: 1 }]

  - name: two gateways see one slow queue
    interval: 1m
    input_series:
      - { series: 'mcpq_workers_ready{job="a",instance="g1",server="s"}', values: 2x10 }
      - { series: 'mcpq_queue_oldest_age_seconds{job="a",instance="g1",server="s"}', values: 9x10 }
      - { series: 'mcpq_queue_oldest_age_seconds{job="a",instance="g2",server="s"}', values: 9x10 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="McpqQueueSlow"}', value: 1 }]

  - name: a tenth of the calls time out
    interval: 1m
    input_series:
      - { series: 'mcpq_calls_total{job="a",instance="g1",server="s",outcome="ok"}', values: 0+90x10 }
      - { series: 'mcpq_calls_total{job="a",instance="g1",server="s",outcome="timeout"}', values: 0+10x10 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="McpqCallsFailing"}', value: 1 }]

  - name: a queue is full
    interval: 1m
    input_series:
      - { series: 'mcpq_refusals_total{job="a",instance="g1",reason="overloaded"}', values: 0+60x10 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="McpqShedding"}', value: 1 }]

  - name: one of two workers cannot start a server
    interval: 1m
    input_series:
      - { series: 'mcpq_server_up{job="a",instance="w1",server="s"}', values: 0x10 }
      - { series: 'mcpq_server_up{job="a",instance="w2",server="s"}', values: 1x10 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="McpqServerDown"}', value: 1 }]

  - name: a breaker stays open
    interval: 1m
    input_series:
      - { series: 'mcpq_breaker_open{job="a",instance="w1",server="s"}', values: 1x10 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="McpqBreakerOpen"}', value: 1 }]

  - name: a child crashes every minute
    interval: 1m
    input_series:
      - { series: 'mcpq_child_restarts_total{job="a",instance="w1",server="s"}', values: 0+1x10 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="McpqServerRestarting"}', value: 1 }]

  - name: a reload is refused
    interval: 1m
    input_series:
      - { series: 'mcpq_config_valid{job="a",instance="g1"}', values: 1 0x9 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="McpqConfigRefused"}', value: 1 }]

  - name: two gateways see one audit record lost
    interval: 1m
    input_series:
      - { series: 'mcpq_audit_lost_total{job="a",instance="g1",sink="postgres"}', values: 0x5 1x4 }
      - { series: 'mcpq_audit_lost_total{job="a",instance="g2",sink="postgres"}', values: 0x5 1x4 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="McpqAuditLoss"}', value: 1 }]

  - name: a gateway drops audit records while Redis is away
    interval: 1m
    input_series:
      - { series: 'mcpq_audit_unrecorded_total{job="a",instance="g1"}', values: 0x5 40x4 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="McpqAuditLoss"}', value: 1 }]

  - name: the audit database is down
    interval: 1m
    input_series:
      - { series: 'mcpq_audit_backlog{job="a",instance="g1",sink="postgres"}', values: 0+600x10 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="McpqAuditStalled"}', value: 1 }]

  - name: a new gateway reports an old audit loss, and a burst drains
    interval: 1m
    input_series:
      - { series: 'mcpq_audit_lost_total{job="a",instance="g2",sink="postgres"}', values: _ _ 7x8 }
      - { series: 'mcpq_audit_backlog{job="a",instance="g2",sink="postgres"}', values: _ _ 0x5 5000 5000 20 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []

  - name: a pool rests at zero
    interval: 1m
    input_series:
      - { series: 'mcpq_build_info{job="a",instance="g1",role="gateway"}', values: 1x10 }
      - { series: 'mcpq_workers_ready{job="a",instance="g1",server="s"}', values: 0x10 }
      - { series: 'mcpq_queue_depth{job="a",instance="g1",server="s"}', values: 0x10 }
      - { series: 'mcpq_calls_total{job="a",instance="g1",server="s",outcome="timeout"}', values: 0x10 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []

  - name: a pool starts from zero
    interval: 1m
    input_series:
      - { series: 'mcpq_workers_ready{job="a",instance="g1",server="s"}', values: 0x8 0 1 }
      - { series: 'mcpq_queue_depth{job="a",instance="g1",server="s"}', values: 0x7 3 3 0 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []

  - name: tools answer with errors, and callers hit their limits
    interval: 1m
    input_series:
      - { series: 'mcpq_calls_total{job="a",instance="g1",server="s",outcome="tool_error"}', values: 0+90x10 }
      - { series: 'mcpq_calls_total{job="a",instance="g1",server="s",outcome="timeout"}', values: 0+1x10 }
      - { series: 'mcpq_refusals_total{job="a",instance="g1",reason="rate_limited"}', values: 0+600x10 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []

  - name: a rollout replaces a gateway
    interval: 1m
    input_series:
      - { series: 'mcpq_build_info{job="a",instance="g1",role="gateway"}', values: 1 1 stale }
      - { series: 'mcpq_build_info{job="a",instance="g2",role="gateway"}', values: _ 1x9 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []
