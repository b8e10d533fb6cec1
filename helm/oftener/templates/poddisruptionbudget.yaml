{{- if .Values.podDisruptionBudget.enabled }}
{{- range $name, $group := include "oftener.groups" . | fromYaml }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  labels: {{- include "oftener.labels" $ | nindent 4 }}
spec:
  maxUnavailable: {{ $.Values.podDisruptionBudget.maxUnavailable }}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{ merge (include "oftener.selector" $ | fromYaml) $group | toJson }}
{{- end }}
{{- end }}
