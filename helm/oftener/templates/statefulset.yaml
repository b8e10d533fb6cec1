{{- $cluster := .Values.cluster }}
{{- if and (gt (int .Values.replicaCount) 1) (not $cluster.nats) }}
{{- fail "replicaCount must be 0 or 1 without cluster.nats: servers that are not clustered share nothing, so each would count only some of the keys" }}
{{- end }}
{{- if and (or (gt (int $cluster.shards) 1) $cluster.monitors $cluster.credentials.existingSecret $cluster.tls.existingSecret) (not $cluster.nats) }}
{{- fail "the values of a cluster need cluster.nats" }}
{{- end }}
{{- if and .Values.auth.allowAnonymous .Values.auth.existingSecret }}
{{- fail "auth.allowAnonymous would make auth.existingSecret useless; set one" }}
{{- end }}
{{- range $name, $group := include "oftener.groups" . | fromYaml }}
{{- with $ }}
{{- $selector := merge (include "oftener.selector" . | fromYaml) $group }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  labels: {{- include "oftener.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicaCount }}
  serviceName: {{ include "oftener.fullname" . }}-pods
  {{- if $cluster.nats }}
  # Replicas catch up from JetStream, so none need wait for another.
  podManagementPolicy: Parallel
  {{- end }}
  selector:
    matchLabels: {{ toJson $selector }}
  template:
    metadata:
      labels: {{ merge (include "oftener.labels" . | fromYaml) $group | toJson }}
      annotations:
        checksum/config: {{ include "oftener.config" . | sha256sum | quote }}
        kubectl.kubernetes.io/default-container: server
        {{- with .Values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      {{- include "oftener.pod" . | nindent 6 }}
      {{- with .Values.affinity }}
      affinity: {{ toJson . }}
      {{- end }}
      {{- if $cluster.nats }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{ toJson $selector }}
      {{- end }}
      terminationGracePeriodSeconds: 30
      {{- if .Values.oracle.enabled }}
      initContainers:
        - name: oracle
          # This makes it a sidecar, which starts before the server and stops after it.
          restartPolicy: Always
          {{- include "oftener.container" . | nindent 10 }}
          args: [oracle]
          env:
            - { name: OFTENER_ORACLE_LISTEN, value: "unix:/run/oftener/oracle.sock" }
            - { name: OFTENER_LOG_FORMAT, value: {{ get .Values.config "log-format" | default "text" }} }
            {{- with .Values.extraEnv }}{{ toYaml . | nindent 12 }}{{ end }}
          # It has no readiness probe, since the server goes on answering without it.
          startupProbe:
            exec: { command: [oftener, oracle, --check] }
            periodSeconds: 2
            timeoutSeconds: 8
            failureThreshold: 30
          livenessProbe:
            exec: { command: [oftener, oracle, --check] }
            periodSeconds: 20
            timeoutSeconds: 8
          resources: {{ toJson .Values.oracle.resources }}
          volumeMounts:
            - { name: socket, mountPath: /run/oftener }
      {{- end }}
      containers:
        - name: server
          {{- include "oftener.container" . | nindent 10 }}
          args: [serve, --config, /etc/oftener/config/oftener.toml{{ with $group.shard }}, --shard, {{ quote . }}{{ end }}]
          {{- with .Values.extraEnv }}
          env: {{- toYaml . | nindent 12 }}
          {{- end }}
          ports:
            - { name: grpc, containerPort: 7411 }
            - { name: admin, containerPort: 7412 }
            {{- if include "oftener.hasRedis" . }}
            - { name: redis, containerPort: 6379 }
            {{- end }}
          # /livez answers during recovery too, so a long one is never cut short.
          startupProbe:
            httpGet: { path: /livez, port: admin }
            periodSeconds: 2
            failureThreshold: 30
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 3
            timeoutSeconds: 3
          livenessProbe:
            httpGet: { path: /livez, port: admin }
            timeoutSeconds: 5
            failureThreshold: 6
          resources: {{ toJson .Values.resources }}
          volumeMounts:
            - { name: data, mountPath: /var/lib/oftener }
            - { name: config, mountPath: /etc/oftener/config, readOnly: true }
            - { name: socket, mountPath: /run/oftener }
            {{- include "oftener.secretMounts" . | nindent 12 }}
            {{- if $cluster.credentials.existingSecret }}
            - { name: nats-credentials, mountPath: /etc/oftener/nats-credentials, readOnly: true }
            {{- end }}
            {{- if $cluster.tls.existingSecret }}
            - { name: nats-tls, mountPath: /etc/oftener/nats-tls, readOnly: true }
            {{- end }}
      volumes:
        - name: config
          configMap: { name: {{ include "oftener.fullname" . }} }
        - name: socket
          emptyDir: { medium: Memory, sizeLimit: 1Mi }
        {{- include "oftener.authVolume" . | nindent 8 }}
        {{- with .Values.tls.existingSecret }}
        - name: tls
          secret: { secretName: {{ quote . }}, defaultMode: 288 }
        {{- end }}
        {{- with $cluster.credentials.existingSecret }}
        - name: nats-credentials
          secret:
            secretName: {{ quote . }}
            defaultMode: 288
            items: [{ key: {{ quote $cluster.credentials.key }}, path: credentials }]
        {{- end }}
        {{- with $cluster.tls.existingSecret }}
        - name: nats-tls
          secret: { secretName: {{ quote . }}, defaultMode: 288 }
        {{- end }}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.persistence.storageClassName }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: { storage: {{ include "oftener.claimedSize" (dict "root" $ "name" $name) | quote }} }
{{- end }}
{{- end }}
