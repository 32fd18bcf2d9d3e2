{{- if .Values.networkPolicy.enabled }}
{{- $gateway := dict "root" . "component" "gateway" }}
{{- $redis := dict "root" . "component" "redis" }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "mcpq.metadata" (dict "root" . "suffix" "admin") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "mcpq.nodes" . | nindent 6 }}
  policyTypes: [Ingress]
  {{- with .Values.networkPolicy.monitoring }}
  ingress:
    - ports: [{ port: 9464 }]
      from: {{ toJson . }}
  {{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "mcpq.metadata" $gateway | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "mcpq.selector" $gateway | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 8080 }]
      {{- with .Values.networkPolicy.clients }}
      from: {{ toJson . }}
      {{- end }}
{{- if not .Values.redis.urlSecret }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "mcpq.metadata" $redis | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "mcpq.selector" $redis | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{ port: 6379 }]
      from:
        - podSelector:
            matchLabels:
              {{- include "mcpq.nodes" . | nindent 14 }}
{{- end }}
{{- range $name, $pool := include "mcpq.pools" . | fromJson }}
{{- if $pool.egress }}
{{- $worker := dict "root" $ "component" "worker" "pool" $name }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "mcpq.metadata" $worker | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "mcpq.selector" $worker | nindent 6 }}
  policyTypes: [Egress]
  egress:
    - ports: [{ port: 53, protocol: UDP }, { port: 53, protocol: TCP }]
    {{- if not $.Values.redis.urlSecret }}
    - ports: [{ port: 6379 }]
      to:
        - podSelector:
            matchLabels:
              {{- include "mcpq.selector" $redis | nindent 14 }}
    {{- end }}
    {{- toYaml $pool.egress | nindent 4 }}
{{- end }}
{{- end }}
{{- end }}
