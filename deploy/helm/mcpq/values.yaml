# mcpq's configuration file, for both roles. A change is applied without a restart. It lands in a
# ConfigMap, so write secrets as ${NAME} and supply them through `env` or `envFrom`.
config: {}

# Lets gateways serve callers who have no credentials. Either this or `config.auth` is required.
allowAnonymous: false

# References to existing Secrets, each as { name: ..., key: ... }.
# Turns on the admin API and the console. /metrics and the probes need no token.
adminToken: {}
# Becomes MCPQ_ENCRYPTION_KEYS in both roles.
encryptionKeys: {}

# Becomes the file's `shutdown` section. Pods get both, and 10 seconds more, as their grace period.
shutdown:
  # How long a stopping gateway goes on serving, so that Services and ingresses can drop it.
  delaySeconds: 10
  # How long running calls may take to end. Match the longest server `timeout`.
  timeoutSeconds: 60

log:
  level: info
  format: json

# For both roles, such as OTEL_EXPORTER_OTLP_ENDPOINT.
env: []
imagePullSecrets: []

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: { type: RuntimeDefault }
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }

gateway:
  # The tag defaults to the chart's appVersion.
  image: { repository: mcpq, tag: "", pullPolicy: IfNotPresent }
  replicas: 2
  # A HorizontalPodAutoscaler, which takes the place of `replicas`.
  autoscaling: { enabled: false, minReplicas: 2, maxReplicas: 10, cpuPercent: 70 }
  disruptionBudget: { enabled: true, maxUnavailable: 1 }
  resources:
    requests: { cpu: 500m, memory: 128Mi }
    limits: { memory: 1Gi }
  env: []
  envFrom: []
  volumes: []
  volumeMounts: []
  serviceAccountName: ""
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}

service:
  type: ClusterIP
  port: 80
  annotations: {}

ingress:
  enabled: false
  className: ""
  host: ""
  tlsSecretName: ""
  # Raise the controller's read timeout above the longest server `timeout`, and its body limit to 32 MiB.
  annotations: {}

# Worker pools by name, one Deployment each. `only` lists a pool's servers, and any key of
# `workerDefaults` may be overridden. With none, a pool named `default` runs every server.
#   browsers: { only: [browser], replicas: 4 }
workers: {}

workerDefaults:
  image: { repository: mcpq-worker, tag: "", pullPolicy: IfNotPresent }
  replicas: 2
  # A KEDA ScaledObject, which takes the place of `replicas`. Needs `keda.prometheusUrl`.
  autoscaling:
    enabled: false
    minReplicas: 0
    maxReplicas: 10
    # Replicas are added to keep each server's waiting and running calls at this share of its `concurrency`.
    slotsPercent: 70
    pollingSeconds: 5
    # How long the queues must stay empty before the last replica goes.
    cooldownSeconds: 300
    # Replicas while Prometheus does not answer.
    fallbackReplicas: 2
  disruptionBudget: { enabled: true, maxUnavailable: 1 }
  resources:
    requests: { cpu: 250m, memory: 256Mi }
    limits: { memory: 2Gi }
  # NetworkPolicy rules. If there are any, the pool reaches only them, DNS and the bundled Redis.
  egress: []
  env: []
  envFrom: []
  volumes: []
  volumeMounts: []
  serviceAccountName: ""
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}

keda:
  prometheusUrl: ""
  # The `job` label of this release's metrics. The default is what the ServiceMonitor sets: NAMESPACE/NAME.
  job: ""
  # The name of a TriggerAuthentication, and the scaler's further settings, such as authModes.
  authentication: ""
  metadata: {}

redis:
  # A Secret with the URL of an external Redis, as { name: ..., key: ... }. It replaces the bundled one.
  urlSecret: {}
  # One Redis with no replica and no disk. A restart ends sessions and the calls in flight.
  bundled:
    image: { repository: redis, tag: "7.2", pullPolicy: IfNotPresent }
    # As { name: ..., key: ... }. The password goes into a URL, so it may not contain `%`.
    passwordSecret: {}
    maxMemory: 512mb
    resources:
      requests: { cpu: 250m, memory: 256Mi }
      limits: { memory: 1Gi }
    nodeSelector: {}
    tolerations: []
    affinity: {}

networkPolicy:
  enabled: true
  # Peers that may reach the MCP port. Empty admits all.
  clients: []
  # Peers that may reach the admin port. Empty admits none.
  monitoring:
    - namespaceSelector: {}

# These two need the Prometheus Operator.
serviceMonitor: { enabled: false, interval: 10s, labels: {} }
# The rules and the dashboard cover every cluster in a Prometheus, so one release is enough.
prometheusRule: { enabled: false, labels: {} }
# A ConfigMap for Grafana's dashboard sidecar.
dashboard:
  enabled: false
  labels: { grafana_dashboard: "1" }
