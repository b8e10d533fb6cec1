apiVersion: v1
kind: Pod
metadata:
  name: {{ include "oftener.fullname" . }}-test
  labels: {{- include "oftener.testSelector" . | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  {{- include "oftener.pod" . | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: count
      {{- include "oftener.container" . | nindent 6 }}
      command: [sh, -ec]
      args:
        - |
          name="helm-test-`date +%s%N`"
          oftener create "$name" --memory 8KiB --ttl 10m
          printf 'tea\nmilk\ntea\n' | oftener insert "$name"
          oftener query "$name" tea --json | grep '"estimate":2,'
          oftener delete "$name"
      env:
        - { name: OFTENER_ADDR, value: "{{ include "oftener.fullname" . }}.{{ .Release.Namespace }}.svc:{{ .Values.service.port }}" }
        {{- if not .Values.auth.allowAnonymous }}
        - { name: OFTENER_TOKEN_FILE, value: /etc/oftener/auth/tokens }
        {{- end }}
        {{- if .Values.tls.existingSecret }}
        - { name: OFTENER_CA_CERT, value: /etc/oftener/tls/ca.crt }
        {{- end }}
        {{- if .Values.tls.mutual }}
        - { name: OFTENER_CLIENT_CERT, value: /etc/oftener/tls/tls.crt }
        - { name: OFTENER_CLIENT_KEY, value: /etc/oftener/tls/tls.key }
        {{- end }}
      resources:
        requests: { cpu: 50m, memory: 64Mi }
        limits: { memory: 128Mi }
      {{- with include "oftener.secretMounts" . }}
      volumeMounts: {{- . | nindent 8 }}
      {{- end }}
  {{- if include "oftener.secretMounts" . }}
  volumes:
    {{- include "oftener.authVolume" . | nindent 4 }}
    {{- with .Values.tls.existingSecret }}
    - name: tls
      secret: { secretName: {{ $.Values.tls.testClientSecret | default . | quote }}, defaultMode: 288 }
    {{- end }}
  {{- end }}
