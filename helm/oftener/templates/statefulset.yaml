{{- if gt (int .Values.replicaCount) 1 }}
{{- fail "replicaCount must be 0 or 1: servers that are not clustered share nothing, so each would count only some of the keys" }}
{{- end }}
{{- if and .Values.auth.allowAnonymous .Values.auth.existingSecret }}
{{- fail "auth.allowAnonymous would make auth.existingSecret useless; set one" }}
{{- end }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ include "oftener.fullname" . }}
  labels: {{- include "oftener.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicaCount }}
  serviceName: {{ include "oftener.fullname" . }}-pods
  selector:
    matchLabels: {{- include "oftener.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "oftener.labels" . | nindent 8 }}
      annotations:
        checksum/config: {{ include "oftener.config" . | sha256sum | quote }}
        kubectl.kubernetes.io/default-container: server
        {{- with .Values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      {{- include "oftener.pod" . | nindent 6 }}
      {{- with .Values.affinity }}
      affinity: {{ toJson . }}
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
          args: [serve, --config, /etc/oftener/config/oftener.toml]
          {{- with .Values.extraEnv }}
          env: {{- toYaml . | nindent 12 }}
          {{- end }}
          ports:
            - { name: grpc, containerPort: 7411 }
            - { name: admin, containerPort: 7412 }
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
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.persistence.storageClassName }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: { storage: {{ .Values.persistence.size | quote }} }
