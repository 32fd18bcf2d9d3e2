{{- $shutdown := dict "delay" (printf "%ds" (int .Values.shutdown.delaySeconds)) "timeout" (printf "%ds" (int .Values.shutdown.timeoutSeconds)) }}
{{- $config := set (deepCopy .Values.config) "shutdown" $shutdown }}
{{- with include "mcpq.limits" . | fromYaml }}
{{- $_ := set $config "limits" (merge ($config.limits | default dict) .) }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "mcpq.metadata" (dict "root" .) | nindent 2 }}
data:
  mcpq.yaml: |
    {{- toYaml $config | nindent 4 }}
