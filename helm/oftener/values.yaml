image:
  # Build it from docker/Dockerfile, and push it where the cluster can pull it.
  repository: oftener
  # The chart's appVersion, if empty.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# 0 or 1. Servers share nothing, so a second would count other keys than the first.
replicaCount: 1

auth:
  # A Secret with the server admins' tokens, one on each line. If empty, it is the chart's full name with -admin.
  existingSecret: ""
  key: tokens
  # No tokens at all: whoever can connect may do anything.
  allowAnonymous: false

tls:
  # A Secret with tls.crt, tls.key and ca.crt, as cert-manager writes. If empty, there is no TLS.
  existingSecret: ""
  # Take only clients with a certificate from ca.crt.
  mutual: false
  # The client certificate that `helm test` shows. If empty, it is the server's own.
  testClientSecret: ""

# Settings of `oftener serve`. Without max-memory, sketches may take half of the memory limit.
config:
  log-format: json

resources:
  requests: { cpu: 500m, memory: 2Gi }
  limits: { memory: 2Gi }

persistence:
  size: 20Gi
  # The cluster's default, if empty.
  storageClassName: ""

# The sidecar that runs models. Without it they run in the server's container.
oracle:
  enabled: true
  resources:
    requests: { cpu: 100m, memory: 256Mi }
    limits: { memory: 1Gi }

# For both containers, such as OTEL_EXPORTER_OTLP_ENDPOINT.
extraEnv: []

service:
  type: ClusterIP
  port: 7411
  annotations: {}

networkPolicy:
  enabled: true
  # Peers that may reach gRPC, and the admin port. By default those are the pods of the same namespace.
  clients:
    - podSelector: {}
  monitoring:
    - podSelector: {}
  # Rules for what the pod may reach beside DNS, such as a collector.
  egress: []

podDisruptionBudget:
  enabled: true
  # With 0, a node is not drained until somebody deletes the pod.
  maxUnavailable: 1

# These two need the Prometheus Operator.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}

# A ConfigMap for Grafana's dashboard sidecar.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"

podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
