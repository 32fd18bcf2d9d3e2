# An ingress, API keys, an external Redis, two autoscaled pools and monitoring.
config:
  gateway:
    public_url: https://mcp.example.com
    trusted_proxies: [10.0.0.0/8]
  auth:
    keys:
      - { name: assistant, key: "${ASSISTANT_KEY}" }
  rate_limits:
    - { per: principal, rate: 600/m }
  servers:
    time:
      command: uvx
      args: [mcp-server-time]
      concurrency: 16
      # Long enough for a pool at zero to start.
      timeout: 3m
    maps:
      url: https://maps.example.com/mcp
      headers: { Authorization: "Bearer ${MAPS_TOKEN}" }

adminToken: { name: mcpq, key: admin-token }
encryptionKeys: { name: mcpq, key: encryption-keys }
shutdown: { timeoutSeconds: 180 }

redis:
  urlSecret: { name: mcpq, key: redis-url }

gateway:
  autoscaling: { enabled: true }
  envFrom:
    - secretRef: { name: mcpq-api-keys }

ingress:
  enabled: true
  host: mcp.example.com
  tlsSecretName: mcp-example-com

workers:
  local:
    only: [time]
    autoscaling: { enabled: true }
  remote:
    only: [maps]
    image: { repository: mcpq }
    autoscaling: { enabled: true, minReplicas: 2 }
    envFrom:
      - secretRef: { name: maps-token }
    egress:
      - ports: [{ port: 443 }, { port: 6379 }]

keda:
  prometheusUrl: http://prometheus-operated.monitoring:9090

networkPolicy:
  monitoring:
    - namespaceSelector:
        matchLabels: { kubernetes.io/metadata.name: monitoring }

serviceMonitor: { enabled: true }
prometheusRule: { enabled: true }
dashboard: { enabled: true }
