{{- if not .Values.redis.urlSecret }}
{{- $redis := dict "root" . "component" "redis" }}
{{- $own := .Values.redis.bundled }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "mcpq.metadata" $redis | nindent 2 }}
spec:
  replicas: 1
  # Two at once would split the cluster.
  strategy: { type: Recreate }
  selector:
    matchLabels:
      {{- include "mcpq.selector" $redis | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "mcpq.selector" $redis | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets: {{ toJson . }}
      {{- end }}
      securityContext: {{ toJson .Values.podSecurityContext }}
      {{- include "mcpq.placement" $own | nindent 6 }}
      containers:
        - name: redis
          image: "{{ $own.image.repository }}:{{ $own.image.tag }}"
          imagePullPolicy: {{ $own.image.pullPolicy }}
          command: [redis-server]
          # A restored snapshot would bring back calls that have run, and eviction would drop calls that have not.
          args: [
            --port, "6379", --protected-mode, "no", --save, "", --appendonly, "no",
            {{- if $own.passwordSecret }}
            --requirepass, "$(REDIS_PASSWORD)",
            {{- end }}
            --maxmemory, {{ quote $own.maxMemory }}, --maxmemory-policy, noeviction
            ]
          {{- with $own.passwordSecret }}
          env:
            {{- include "mcpq.secretVariable" (dict "name" "REDIS_PASSWORD" "secret" .) | nindent 12 }}
          {{- end }}
          ports:
            - { name: redis, containerPort: 6379 }
          livenessProbe:
            tcpSocket: { port: redis }
            failureThreshold: 6
          readinessProbe:
            tcpSocket: { port: redis }
            periodSeconds: 2
          resources: {{ toJson $own.resources }}
          securityContext: {{ toJson .Values.securityContext }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "mcpq.metadata" $redis | nindent 2 }}
spec:
  selector:
    {{- include "mcpq.selector" $redis | nindent 4 }}
  ports:
    - { name: redis, port: 6379, targetPort: redis }
{{- end }}
