# One `job` is one cluster. Every gateway reports the whole cluster's queues, so those take max().
groups:
  - name: mcpq
    rules:
      - alert: McpqNoGateway
        expr: |
          count by (job) (last_over_time(mcpq_build_info{role!="worker"}[1d]))
            unless count by (job) (mcpq_build_info{role!="worker"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No gateway of {{ $labels.job }} answers scrapes."
          action: Read the gateways' last logs. If they are running, open the way from Prometheus to the admin port.

      - alert: McpqProcessDown
        expr: up == 0 and on (job) last_over_time(mcpq_build_info[1d])
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."
          action: Read its last log for a fault in the configuration, and check whether it ran out of memory.

      - alert: McpqRedisDown
        expr: count by (job) (mcpq_redis_up == 0)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Redis is unavailable to {{ $value }} of the processes of {{ $labels.job }}."
          action: Check that Redis is up, writable and under its maxmemory. mcpq reconnects by itself.

      - alert: McpqNoWorkers
        # A pool at zero with an empty queue is healthy. Waiting calls time out, so the queue may empty at times.
        expr: |
          max by (job, server) (mcpq_workers_ready) == 0
            and max by (job, server) (max_over_time(mcpq_queue_depth[2m])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Calls wait for {{ $labels.server }}, and no worker has it ready."
          action: Run `mcpq status`. Fix the server's last error, or find out why its pool does not scale up.

      - alert: McpqQueueSlow
        expr: |
          max by (job, server) (mcpq_queue_oldest_age_seconds) > 5
            and max by (job, server) (mcpq_workers_ready) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Calls wait more than 5 s for a slot of {{ $labels.server }}."
          action: Add workers, or raise the server's `concurrency`. If its run time has grown, look at the server first.

      - alert: McpqCallsFailing
        # Errors that a tool or server gives as its answer are left out.
        expr: |
          sum by (job, server) (rate(mcpq_calls_total{outcome=~"overloaded|unavailable|timeout|outcome_unknown|state_lost"}[5m]))
            / sum by (job, server) (rate(mcpq_calls_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Over 5% of the calls to {{ $labels.server }} get no answer from it."
          action: Find the outcome on the dashboard, and its cause in `mcpq status` and the workers' logs.

      - alert: McpqShedding
        expr: sum by (job, reason) (rate(mcpq_refusals_total{reason=~"overloaded|unavailable"}[5m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Gateways of {{ $labels.job }} turn requests away as {{ $labels.reason }}."
          action: If a queue is at its `max_queue`, add workers. Otherwise check Redis, and the `limits` section.

      - alert: McpqServerDown
        expr: count by (job, server) (mcpq_server_up == 0)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} is down on {{ $value }} of its workers."
          action: Read its last error in `mcpq status`, and try it with `mcpq check --connect` on a worker.

      - alert: McpqBreakerOpen
        expr: max by (job, server) (max_over_time(mcpq_breaker_open[1m])) == 1
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: "The circuit breaker of {{ $labels.server }} keeps opening."
          action: Repair the server or the way to it. The breaker closes by itself once a call succeeds.

      - alert: McpqServerRestarting
        expr: max by (job, server) (increase(mcpq_child_restarts_total[15m])) > 5
        labels: { severity: warning }
        annotations:
          summary: "A worker restarted {{ $labels.server }} more than 5 times in 15 minutes."
          action: Read the server's stderr in the worker's log, and check the worker's memory limit.

      - alert: McpqConfigRefused
        expr: count by (job) (mcpq_config_valid == 0)
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The configuration of {{ $labels.job }} is faulty, and older settings are in force."
          action: Fix what `mcpq check` reports before anything restarts, because no process starts on this file.

      - alert: McpqAuditLoss
        expr: |
          max by (job) (increase(mcpq_audit_lost_total[15m])) > 0
            or sum by (job) (increase(mcpq_audit_unrecorded_total[15m])) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.job }} has dropped audit records."
          action: Repair the sink that the gateways' logs name, or Redis. Raise `audit.max_backlog` to outlast longer outages.

      - alert: McpqAuditStalled
        expr: max by (job, sink) (mcpq_audit_backlog) > 1000
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} audit records wait for the {{ $labels.sink }} sink."
          action: Repair the sink before the backlog reaches `audit.max_backlog`. The gateways' logs give the cause.
