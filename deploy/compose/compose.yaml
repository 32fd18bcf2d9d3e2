# A whole cluster on one machine: docker compose -f deploy/compose/compose.yaml up --build
# It asks for no credentials, so every port is published on loopback only.
name: mcpq

x-mcpq: &mcpq
  restart: unless-stopped
  depends_on:
    redis: { condition: service_healthy }
  # The folder, not the file: a mounted file would not follow an editor's rename, and so not reload.
  volumes: ["./config:/etc/mcpq:ro"]
  # Above shutdown.delay + shutdown.timeout + 5s.
  stop_grace_period: 40s
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-environment: &environment
  MCPQ_CONFIG: /etc/mcpq/mcpq.yaml
  MCPQ_REDIS: redis://redis:6379
  MCPQ_ADMIN_TOKEN:
  MCPQ_ENCRYPTION_KEYS:

x-gateway: &gateway
  <<: *mcpq
  build: { context: ../.., dockerfile: deploy/Dockerfile, target: gateway }
  command: [gateway]
  read_only: true
  environment:
    <<: *environment
    MCPQ_ALLOW_ANONYMOUS: "true"

services:
  balancer:
    image: haproxy:3.2
    restart: unless-stopped
    depends_on: [gateway-1, gateway-2]
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["../balancers/haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]

  gateway-1: *gateway
  gateway-2: *gateway

  worker:
    <<: *mcpq
    build: { context: ../.., dockerfile: deploy/Dockerfile, target: worker }
    command: [worker]
    environment: *environment
    deploy: { replicas: 2 }

  redis:
    image: redis:7.2
    restart: unless-stopped
    # A restored snapshot would bring back calls that have run, and eviction would drop calls that have not.
    command: [redis-server, --save, "", --appendonly, "no", --maxmemory, 512mb, --maxmemory-policy, noeviction]
    healthcheck: { test: [CMD, redis-cli, ping], interval: 2s }

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../helm/mcpq/files/alerts.yaml:/etc/prometheus/alerts.yaml:ro

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    depends_on: [prometheus]
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/mcpq.json
    volumes:
      - ./grafana/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ../helm/mcpq/files/dashboard.json:/etc/grafana/dashboards/mcpq.json:ro
