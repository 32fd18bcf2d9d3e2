{{- $servers := include "mcpq.servers" . | fromJson }}
{{- range $name, $pool := include "mcpq.pools" . | fromJson }}
{{- $worker := dict "root" $ "component" "worker" "pool" $name "settings" $pool }}
{{- include "mcpq.deployment" $worker }}
{{- with $pool.autoscaling }}
{{- if .enabled }}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  {{- include "mcpq.metadata" $worker | nindent 2 }}
spec:
  scaleTargetRef: { name: {{ include "mcpq.name" $ }}-worker-{{ $name }} }
  minReplicaCount: {{ .minReplicas }}
  maxReplicaCount: {{ .maxReplicas }}
  pollingInterval: {{ .pollingSeconds }}
  cooldownPeriod: {{ .cooldownSeconds }}
  fallback: { failureThreshold: 3, replicas: {{ .fallbackReplicas }} }
  # Slots are per server, so each has a trigger, and the one that needs most replicas decides.
  # Every gateway reports the whole cluster's queue, hence max(). A server has no series until a worker
  # has put it in the catalog, so a missing series counts as one call, which starts that worker.
  triggers:
    {{- range $server := $pool.servers }}
    {{- $labels := printf "{job=%q,server=%q}" (include "mcpq.job" $) $server }}
    {{- $slots := get $servers $server | default dict | dig "concurrency" 0 | int | default 256 }}
    - type: prometheus
      metricType: AverageValue
      metadata:
        serverAddress: {{ quote $.Values.keda.prometheusUrl }}
        query: {{ printf "max(mcpq_queue_depth%s + mcpq_queue_running%s) or vector(1)" $labels $labels | quote }}
        threshold: {{ div (mul $slots $pool.autoscaling.slotsPercent) 100 | max 1 | quote }}
        activationThreshold: "0"
        {{- with $.Values.keda.metadata }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- with $.Values.keda.authentication }}
      authenticationRef: { name: {{ quote . }} }
      {{- end }}
    {{- end }}
{{- end }}
{{- end }}
{{- end }}
