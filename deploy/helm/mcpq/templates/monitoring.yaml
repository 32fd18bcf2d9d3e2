{{- $metrics := dict "root" . "component" "metrics" }}
apiVersion: v1
kind: Service
metadata:
  {{- include "mcpq.metadata" $metrics | nindent 2 }}
spec:
  clusterIP: None
  # An unready pod is the one whose metrics say why.
  publishNotReadyAddresses: true
  selector:
    {{- include "mcpq.nodes" . | nindent 4 }}
  ports:
    - { name: admin, port: 9464, targetPort: admin }
{{- if .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "mcpq.metadata" (dict "root" . "labels" .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "mcpq.selector" $metrics | nindent 6 }}
  endpoints:
    - port: admin
      path: /metrics
      interval: {{ .Values.serviceMonitor.interval }}
      # The dashboard, the alerts and KEDA tell clusters apart by their job.
      relabelings:
        - { action: replace, targetLabel: job, replacement: {{ include "mcpq.job" . | quote }} }
{{- end }}
{{- if .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "mcpq.metadata" (dict "root" . "labels" .Values.prometheusRule.labels) | nindent 2 }}
spec:
  {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "mcpq.metadata" (dict "root" . "suffix" "dashboard" "labels" .Values.dashboard.labels) | nindent 2 }}
data:
  mcpq.json: |
    {{- .Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
