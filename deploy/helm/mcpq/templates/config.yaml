{{- $shutdown := dict "delay" (printf "%ds" (int .Values.shutdown.delaySeconds)) "timeout" (printf "%ds" (int .Values.shutdown.timeoutSeconds)) }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "mcpq.metadata" (dict "root" .) | nindent 2 }}
data:
  mcpq.yaml: |
    {{- set (deepCopy .Values.config) "shutdown" $shutdown | toYaml | nindent 4 }}
