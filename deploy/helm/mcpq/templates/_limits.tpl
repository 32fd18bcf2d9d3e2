{{/* The bytes in a quantity of Kubernetes or of Redis, such as 1Gi or 512mb. 0 if there is none. */}}
{{- define "mcpq.bytes" -}}
{{- $text := kindIs "float64" . | ternary (int64 . | toString) (toString .) | lower -}}
{{- $units := dict "" 1 "k" 1e3 "m" 1e6 "g" 1e9 "t" 1e12 "ki" 1024 "mi" 1048576 "gi" 1073741824 "ti" 1099511627776 "kb" 1024 "mb" 1048576 "gb" 1073741824 -}}
{{- mulf (regexFind "^[0-9.]+" $text | default 0) (get $units (regexFind "[a-z]*$" $text) | default 0) | int64 -}}
{{- end }}

{{/*
The limits on counts, where mcpq's own defaults would not fit in the memory that the pods are given. A stream or a
waiting call takes about 32 KiB of a gateway, and a session 512 bytes of Redis.
*/}}
{{- define "mcpq.limits" -}}
{{- $gateway := dig "limits" "memory" "" (.Values.gateway.resources | default dict) | include "mcpq.bytes" -}}
{{- $redis := empty .Values.redis.urlSecret | ternary .Values.redis.bundled.maxMemory "" | include "mcpq.bytes" -}}
{{- $limits := dict -}}
{{- range $limit := list
  (list "max_streams" 50000 (div $gateway (mul 4 32768)))
  (list "max_calls_per_caller" 20000 (div $gateway (mul 8 32768)))
  (list "max_sessions" 1000000 (div $redis (mul 4 512))) -}}
{{- if and (gt (index $limit 2) 0) (lt (index $limit 2) (index $limit 1)) -}}
{{- $_ := set $limits (index $limit 0) (index $limit 2) -}}
{{- end -}}
{{- end -}}
{{- /* Keys ignore case, `_` and `-`, so the user's may be spelt otherwise. */ -}}
{{- range $given, $_ := .Values.config.limits | default dict -}}
{{- range $own := keys $limits -}}
{{- if eq (replace "_" "" $own) (regexReplaceAll "[_-]" (lower $given) "") -}}
{{- $_ := unset $limits $own -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- toYaml $limits -}}
{{- end }}
