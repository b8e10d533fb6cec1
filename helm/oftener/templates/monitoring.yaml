{{- if .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "oftener.fullname" . }}
  labels: {{ merge (include "oftener.labels" . | fromYaml) .Values.serviceMonitor.labels | toJson }}
spec:
  # The alerts look for the job `oftener`.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {{- include "oftener.selector" . | nindent 6 }}
  endpoints:
    - { port: admin, path: /metrics, interval: {{ .Values.serviceMonitor.interval }} }
{{- end }}
{{- if .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "oftener.fullname" . }}
  labels: {{ merge (include "oftener.labels" . | fromYaml) .Values.prometheusRule.labels | toJson }}
spec: {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "oftener.fullname" . }}-dashboard
  labels: {{ merge (include "oftener.labels" . | fromYaml) .Values.dashboard.labels | toJson }}
data:
  oftener.json: {{ .Files.Get "files/dashboard.json" | toJson }}
{{- end }}
