{{- /* What the values schema cannot say, or cannot say clearly. Renders nothing. */}}
{{- if not (or .Values.allowAnonymous .Values.config.auth) }}
{{- fail "anyone who reaches the gateways could call every tool: add config.auth, or set allowAnonymous=true" }}
{{- end }}
{{- if hasKey .Values.config "shutdown" }}
{{- fail "config.shutdown is set by the chart, with the grace period: use shutdown.delaySeconds and shutdown.timeoutSeconds" }}
{{- end }}
{{- if dig "redis" "url" "" .Values.config }}
{{- fail "config.redis.url would be ignored: put the URL in a Secret, and name it in redis.urlSecret" }}
{{- end }}

{{- $servers := include "mcpq.servers" . | fromJson }}
{{- $placed := list }}
{{- range $name, $pool := include "mcpq.pools" . | fromJson }}
{{- $placed = concat $placed $pool.servers }}
{{- range $pool.servers }}
{{- if not (hasKey $servers .) }}
{{- fail (printf "workers.%s.only names %s, which is no enabled server of config.servers" $name .) }}
{{- end }}
{{- end }}
{{- if and $pool.autoscaling.enabled (not $.Values.keda.prometheusUrl) }}
{{- fail (printf "the pool %s is autoscaled, which needs keda.prometheusUrl" $name) }}
{{- end }}
{{- if and $pool.autoscaling.enabled (not $pool.servers) }}
{{- fail (printf "the pool %s is autoscaled, but has no server to scale on" $name) }}
{{- end }}
{{- end }}
{{- range keys $servers | sortAlpha }}
{{- if not (has . $placed) }}
{{- fail (printf "no pool runs the server %s: add it to the `only` of one of workers" .) }}
{{- end }}
{{- end }}
