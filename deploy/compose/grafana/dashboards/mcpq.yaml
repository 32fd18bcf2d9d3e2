apiVersion: 1
providers:
  - name: mcpq
    type: file
    options: { path: /etc/grafana/dashboards }
