image:
  # Build it from docker/Dockerfile, and push it where the cluster can pull it.
  repository: oftener
  # The chart's appVersion, if empty.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Servers in each shard. More than 1 needs cluster.nats.
replicaCount: 1

cluster:
  # NATS servers with JetStream, such as nats://nats:4222. If empty, this is one server with its own log.
  nats: []
  # The monitoring port of each, such as http://nats-0.nats-headless:8222. Without them `sync` cannot be promised.
  monitors: []
  # With which the streams' names begin.
  name: oftener
  # Raise it at any time. The sketches of a shard that is taken away cannot be reached until it is back.
  shards: 1
  natsReplicas: 3
  credentials:
    # A Secret with a .creds file, an NKey seed, user:password or a token.
    existingSecret: ""
    key: nats.creds
  tls:
    # A Secret with the ca.crt that NATS is trusted by.
    existingSecret: ""
    # Show NATS the tls.crt and tls.key of the same Secret.
    mutual: false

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
# For tenants that you do not trust, set it by docs/sharing.md: 750MiB for a limit of 2Gi.
config:
  log-format: json

resources:
  requests: { cpu: 500m, memory: 2Gi }
  limits: { memory: 2Gi }

persistence:
  # After a change, `helm upgrade` prints the commands that grow the existing volumes.
  size: 20Gi
  # The cluster's default, if empty.
  storageClassName: ""

# The sidecar that runs models. Without it they run in the server's container.
# Models may take half of its memory limit: 64 MiB each for most, and 256 or 512 MiB for large ones.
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
  # PreferDualStack gives the Service an address of each family. The pods always listen on both.
  ipFamilyPolicy: ""
  # For a LoadBalancer, the callers' addresses, such as 192.0.2.0/24. If empty, anyone may connect.
  loadBalancerSourceRanges: []
  # Local keeps a caller's own address, which an ipBlock in networkPolicy.clients needs.
  externalTrafficPolicy: ""

# Redis's protocol, on the same Service and with the same tokens and TLS.
redis:
  enabled: false
  port: 6379
  # What CMS.INITBYDIM makes. Only cms takes negative increments.
  kind: compact
  durability: sync

networkPolicy:
  enabled: true
  # Peers that may reach the Service, and the admin port. By default those are the pods of the same namespace.
  # A LoadBalancer or a NodePort may be reached by anyone, unless one of the clients is an ipBlock.
  clients:
    - podSelector: {}
  monitoring:
    - podSelector: {}
  # Rules for what the pod may reach beside DNS and the ports of NATS, such as a collector.
  egress: []

podDisruptionBudget:
  enabled: true
  # In each shard. With 0, a node is not drained until somebody deletes the pod.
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
