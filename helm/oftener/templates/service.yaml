apiVersion: v1
kind: Service
metadata:
  name: {{ include "oftener.fullname" . }}
  labels: {{- include "oftener.labels" . | nindent 4 }}
  annotations: {{ toJson .Values.service.annotations }}
spec:
  type: {{ .Values.service.type }}
  {{- range $key := list "ipFamilyPolicy" "externalTrafficPolicy" "loadBalancerSourceRanges" }}
  {{- with get $.Values.service $key }}
  {{ $key }}: {{ toJson . }}
  {{- end }}
  {{- end }}
  selector: {{- include "oftener.selector" . | nindent 4 }}
  ports:
    - name: grpc
      port: {{ .Values.service.port }}
      targetPort: grpc
      appProtocol: {{ if .Values.tls.existingSecret }}tls{{ else }}grpc{{ end }}
    {{- if include "oftener.hasRedis" . }}
    - { name: redis, port: {{ .Values.redis.port | default 6379 }}, targetPort: redis, appProtocol: tcp }
    {{- end }}
---
# The admin port is only here, so that a load balancer never exposes it.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "oftener.fullname" . }}-pods
  labels: {{- include "oftener.labels" . | nindent 4 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "oftener.selector" . | nindent 4 }}
  ports:
    - { name: admin, port: 7412, targetPort: admin }
