{{/* Short enough to leave room for "-worker-" and a pool's name, and for KEDA's "keda-hpa-" before it. */}}
{{- define "mcpq.name" -}}
{{- contains "mcpq" .Release.Name | ternary .Release.Name (printf "%s-mcpq" .Release.Name) | trunc 30 | trimSuffix "-" -}}
{{- end }}

{{- define "mcpq.job" -}}
{{- .Values.keda.job | default (printf "%s/%s" .Release.Namespace (include "mcpq.name" .)) -}}
{{- end }}

{{/* Takes the root as `root`, and optionally a `component` and a `pool`. */}}
{{- define "mcpq.selector" -}}
app.kubernetes.io/name: mcpq
app.kubernetes.io/instance: {{ .root.Release.Name | quote }}
{{- with .component }}
app.kubernetes.io/component: {{ . }}
{{- end }}
{{- with .pool }}
mcpq/pool: {{ quote . }}
{{- end }}
{{- end }}

{{/* Takes what mcpq.selector does, and optionally a `suffix` for the name and more `labels`. */}}
{{- define "mcpq.metadata" -}}
name: {{ list (include "mcpq.name" .root) .component .pool .suffix | compact | join "-" }}
namespace: {{ .root.Release.Namespace | quote }}
labels:
  {{- include "mcpq.selector" . | nindent 2 }}
  app.kubernetes.io/version: {{ .root.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ .root.Release.Service }}
  {{- with .labels }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}

{{/* The pods of both roles, and not Redis. */}}
{{- define "mcpq.nodes" -}}
{{ include "mcpq.selector" (dict "root" .) }}
mcpq/node: "true"
{{- end }}

{{/* The enabled servers of the configuration, as JSON. */}}
{{- define "mcpq.servers" -}}
{{- $enabled := dict }}
{{- range $table := list .Values.config.servers .Values.config.mcpServers }}
{{- range $name, $server := $table }}
{{- if and (not $server.disabled) (dig "enabled" true $server) }}
{{- $_ := set $enabled $name $server }}
{{- end }}
{{- end }}
{{- end }}
{{- toJson $enabled }}
{{- end }}

{{/* The pools with their defaults filled in, and each one's server names under `servers`, as JSON. */}}
{{- define "mcpq.pools" -}}
{{- $all := include "mcpq.servers" . | fromJson | keys | sortAlpha }}
{{- $pools := dict }}
{{- range $name, $own := .Values.workers | default (dict "default" dict) }}
{{- $pool := mergeOverwrite (deepCopy $.Values.workerDefaults) (deepCopy $own) }}
{{- $_ := set $pools $name (set $pool "servers" ($pool.only | default $all)) }}
{{- end }}
{{- toJson $pools }}
{{- end }}

{{- define "mcpq.secretVariable" -}}
{{- with .secret }}
- name: {{ $.name }}
  valueFrom:
    secretKeyRef: {{ toJson . }}
{{- end }}
{{- end }}

{{- define "mcpq.placement" -}}
{{- range $key, $value := pick . "nodeSelector" "tolerations" "affinity" }}
{{- if $value }}
{{ $key }}: {{ toJson $value }}
{{- end }}
{{- end }}
{{- end }}
