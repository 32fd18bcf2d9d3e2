global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yaml]

scrape_configs:
  # One job for both roles: the dashboard and the alerts take a job to be a cluster.
  - job_name: mcpq
    static_configs:
      - targets: ["gateway-1:9464", "gateway-2:9464"]
    dns_sd_configs:
      - { names: [worker], type: A, port: 9464, refresh_interval: 5s }
