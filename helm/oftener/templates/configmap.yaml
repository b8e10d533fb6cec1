apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "oftener.fullname" . }}
  labels: {{- include "oftener.labels" . | nindent 4 }}
data:
  oftener.toml: |
    {{- include "oftener.config" . | trim | nindent 4 }}
