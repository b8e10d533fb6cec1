{{- if .Values.networkPolicy.enabled }}
{{- /* A caller from outside the cluster is no pod, so only an ipBlock or a rule without peers can let it in. */}}
{{- $isOpen := ne .Values.service.type "ClusterIP" }}
{{- range .Values.networkPolicy.clients }}{{ if .ipBlock }}{{ $isOpen = false }}{{ end }}{{ end }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "oftener.fullname" . }}
  labels: {{- include "oftener.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "oftener.selector" . | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{ port: grpc }{{ if include "oftener.hasRedis" . }}, { port: redis }{{ end }}]
      {{- if not $isOpen }}
      from:
        - podSelector:
            matchLabels: {{- include "oftener.testSelector" . | nindent 14 }}
        {{- with .Values.networkPolicy.clients }}{{ toYaml . | nindent 8 }}{{ end }}
      {{- end }}
    {{- /* A rule with no peers would let everybody in. */}}
    {{- with .Values.networkPolicy.monitoring }}
    - ports: [{ port: admin }]
      from: {{- toYaml . | nindent 8 }}
    {{- end }}
  egress:
    - ports: [{ port: 53, protocol: UDP }, { port: 53, protocol: TCP }]
    {{- $ports := list }}
    {{- range concat .Values.cluster.nats .Values.cluster.monitors }}
    {{- $ports = append $ports (dict "port" (regexFind "[0-9]+$" . | atoi)) }}
    {{- end }}
    {{- with $ports }}
    - ports: {{ uniq . | toJson }}
    {{- end }}
    {{- with .Values.networkPolicy.egress }}{{ toYaml . | nindent 4 }}{{ end }}
{{- end }}
