{{/* The Deployment and disruption budget of a role. Takes what mcpq.selector does, and `settings`. */}}
{{- define "mcpq.deployment" -}}
{{- $values := .root.Values }}
{{- $name := include "mcpq.name" .root }}
{{- $own := .settings }}
{{- $isGateway := eq .component "gateway" }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "mcpq.metadata" . | nindent 2 }}
spec:
  {{- if not $own.autoscaling.enabled }}
  replicas: {{ $own.replicas }}
  {{- end }}
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 25% }
  selector:
    matchLabels:
      {{- include "mcpq.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "mcpq.selector" . | nindent 8 }}
        mcpq/node: "true"
        {{- with $own.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- with $own.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      terminationGracePeriodSeconds: {{ add $values.shutdown.delaySeconds $values.shutdown.timeoutSeconds 10 }}
      automountServiceAccountToken: false
      # Service links would fill the environment with MCPQ_* variables.
      enableServiceLinks: false
      {{- with $own.serviceAccountName }}
      serviceAccountName: {{ quote . }}
      {{- end }}
      {{- with $values.imagePullSecrets }}
      imagePullSecrets: {{ toJson . }}
      {{- end }}
      securityContext: {{ toJson $values.podSecurityContext }}
      {{- include "mcpq.placement" $own | nindent 6 }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "mcpq.selector" . | nindent 14 }}
      containers:
        - name: {{ .component }}
          image: "{{ $own.image.repository }}:{{ $own.image.tag | default .root.Chart.AppVersion }}"
          imagePullPolicy: {{ $own.image.pullPolicy }}
          args:
            - {{ .component }}
            - --config=/etc/mcpq/mcpq.yaml
            - --admin-listen=0.0.0.0:9464
            {{- if $isGateway }}
            - --listen=0.0.0.0:8080
            {{- end }}
            {{- with $own.only }}
            - --only={{ join "," . }}
            {{- end }}
          env:
            - { name: MCPQ_LOG, value: {{ quote $values.log.level }} }
            - { name: MCPQ_LOG_FORMAT, value: {{ $values.log.format }} }
            {{- if $values.redis.urlSecret }}
            {{- include "mcpq.secretVariable" (dict "name" "MCPQ_REDIS" "secret" $values.redis.urlSecret) | nindent 12 }}
            {{- else }}
            {{- $password := $values.redis.bundled.passwordSecret }}
            {{- include "mcpq.secretVariable" (dict "name" "REDIS_PASSWORD" "secret" $password) | nindent 12 }}
            - name: MCPQ_REDIS
              value: redis://{{ if $password }}:$(REDIS_PASSWORD)@{{ end }}{{ $name }}-redis:6379
            {{- end }}
            {{- if and $isGateway $values.allowAnonymous }}
            - { name: MCPQ_ALLOW_ANONYMOUS, value: "true" }
            {{- end }}
            {{- if $isGateway }}
            {{- include "mcpq.secretVariable" (dict "name" "MCPQ_ADMIN_TOKEN" "secret" $values.adminToken) | nindent 12 }}
            {{- end }}
            {{- include "mcpq.secretVariable" (dict "name" "MCPQ_ENCRYPTION_KEYS" "secret" $values.encryptionKeys) | nindent 12 }}
            {{- range concat $values.env $own.env }}
            - {{ toJson . }}
            {{- end }}
          {{- with $own.envFrom }}
          envFrom: {{ toJson . }}
          {{- end }}
          ports:
            - { name: admin, containerPort: 9464 }
            {{- if $isGateway }}
            - { name: http, containerPort: 8080 }
            {{- end }}
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 3
          resources: {{ toJson $own.resources }}
          securityContext: {{ toJson $values.securityContext }}
          volumeMounts:
            # With a subPath, the file would never be updated.
            - { name: config, mountPath: /etc/mcpq, readOnly: true }
            {{- if not $isGateway }}
            - { name: home, mountPath: /home/mcpq }
            - { name: tmp, mountPath: /tmp }
            {{- end }}
            {{- range $own.volumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        - { name: config, configMap: { name: {{ $name }} } }
        {{- if not $isGateway }}
        # npx and uvx keep their downloads here.
        - { name: home, emptyDir: {} }
        - { name: tmp, emptyDir: {} }
        {{- end }}
        {{- range $own.volumes }}
        - {{ toJson . }}
        {{- end }}
{{- if $own.disruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "mcpq.metadata" . | nindent 2 }}
spec:
  maxUnavailable: {{ $own.disruptionBudget.maxUnavailable }}
  selector:
    matchLabels:
      {{- include "mcpq.selector" . | nindent 6 }}
{{- end }}
{{- end }}
