{{/* It leaves room for the suffixes that are added to it, by us and by the StatefulSet. */}}
{{- define "oftener.fullname" -}}
{{- ternary .Release.Name (printf "%s-oftener" .Release.Name) (contains "oftener" .Release.Name) | trunc 52 | trimSuffix "-" -}}
{{- end }}

{{- define "oftener.selector" -}}
app.kubernetes.io/name: oftener
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/component: server
{{- end }}

{{- define "oftener.labels" -}}
{{ include "oftener.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ .Chart.Name }}-{{ .Chart.Version }}
{{- end }}

{{- define "oftener.testSelector" -}}
{{ include "oftener.selector" . | replace "component: server" "component: test" }}
{{- end }}

{{/* Each StatefulSet's name, with the labels that tell its pods from the others'. */}}
{{- define "oftener.groups" -}}
{{- if .Values.cluster.nats }}
{{- range $shard := until (int .Values.cluster.shards) }}
{{ include "oftener.fullname" $ | trunc 41 | trimSuffix "-" }}-shard-{{ $shard }}: { shard: "{{ $shard }}" }
{{- end }}
{{- else }}
{{ include "oftener.fullname" . }}: {}
{{- end }}
{{- end }}

{{/* After `helm upgrade --reuse-values` from 0.1.0, the values have no `redis` at all. */}}
{{- define "oftener.hasRedis" -}}
{{ if (.Values.redis).enabled }}true{{ end }}
{{- end }}

{{/*
The size in a StatefulSet's claim template. Kubernetes refuses any change to that template, so one that exists keeps its size,
and NOTES.txt says how to grow its volumes. It takes the root context and the StatefulSet's name.
*/}}
{{- define "oftener.claimedSize" -}}
{{- $existing := lookup "apps/v1" "StatefulSet" .root.Release.Namespace .name }}
{{- with ($existing.spec).volumeClaimTemplates }}
{{- (first .).spec.resources.requests.storage }}
{{- else }}
{{- .root.Values.persistence.size }}
{{- end }}
{{- end }}

{{/* Kubernetes respells a quantity, as 1024Mi to 1Gi, so sizes are compared in bytes. */}}
{{- define "oftener.bytes" -}}
{{- $unit := regexFind "[A-Za-z]*$" . }}
{{- $bytes := trimSuffix $unit . | float64 }}
{{- range until (get (dict "K" 1 "M" 2 "G" 3 "T" 4 "P" 5) (trunc 1 $unit | upper) | int) }}
{{- $bytes = mulf $bytes (ternary 1024 1000 (hasSuffix "i" $unit)) }}
{{- end }}
{{- int64 $bytes }}
{{- end }}

{{- define "oftener.adminSecret" -}}
{{ .Values.auth.existingSecret | default (printf "%s-admin" (include "oftener.fullname" .)) }}
{{- end }}

{{- define "oftener.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: { type: RuntimeDefault }
{{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" }}
{{- with get $.Values $key }}
{{ $key }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- end }}

{{- define "oftener.container" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext:
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities: { drop: [ALL] }
{{- end }}

{{/* Whole directories, since a file that is mounted by subPath never changes. */}}
{{- define "oftener.secretMounts" -}}
{{- if not .Values.auth.allowAnonymous }}
- { name: auth, mountPath: /etc/oftener/auth, readOnly: true }
{{- end }}
{{- if .Values.tls.existingSecret }}
- { name: tls, mountPath: /etc/oftener/tls, readOnly: true }
{{- end }}
{{- end }}

{{- define "oftener.authVolume" -}}
{{- if not .Values.auth.allowAnonymous }}
- name: auth
  secret:
    secretName: {{ include "oftener.adminSecret" . | quote }}
    defaultMode: 288
    items: [{ key: {{ .Values.auth.key | quote }}, path: tokens }]
{{- end }}
{{- end }}

{{- define "oftener.config" -}}
{{- /* [::] takes both IPv6 and IPv4, and the server falls back to IPv4 on a node that has no IPv6. */}}
{{- $own := dict "data-dir" "/var/lib/oftener/data" "listen" "[::]:7411" "admin-listen" "[::]:7412" }}
{{- if .Values.auth.allowAnonymous }}
{{- $_ := set $own "allow-anonymous" true }}
{{- else }}
{{- $_ := set $own "admin-token-file" "/etc/oftener/auth/tokens" }}
{{- end }}
{{- if .Values.tls.existingSecret }}
{{- $_ := merge $own (dict "tls-cert" "/etc/oftener/tls/tls.crt" "tls-key" "/etc/oftener/tls/tls.key") }}
{{- end }}
{{- if .Values.tls.mutual }}
{{- $_ := required "tls.mutual needs tls.existingSecret" .Values.tls.existingSecret }}
{{- $_ := set $own "tls-client-ca" "/etc/oftener/tls/ca.crt" }}
{{- end }}
{{- if .Values.oracle.enabled }}
{{- $_ := set $own "oracle" "unix:/run/oftener/oracle.sock" }}
{{- end }}
{{- if include "oftener.hasRedis" . }}
{{- $_ := merge $own (dict "redis-listen" "[::]:6379" "redis-kind" (.Values.redis.kind | default "compact") "redis-durability" (.Values.redis.durability | default "sync")) }}
{{- end }}
{{- with .Values.cluster }}
{{- if .nats }}
{{- $_ := merge $own (dict "nats" (join "," .nats) "cluster" .name "nats-replicas" (toString .natsReplicas)) }}
{{- end }}
{{- if .monitors }}
{{- $_ := set $own "nats-monitor" (join "," .monitors) }}
{{- end }}
{{- if .credentials.existingSecret }}
{{- $_ := set $own "nats-credentials" "/etc/oftener/nats-credentials/credentials" }}
{{- end }}
{{- if .tls.existingSecret }}
{{- $_ := set $own "nats-ca-cert" "/etc/oftener/nats-tls/ca.crt" }}
{{- end }}
{{- if .tls.mutual }}
{{- $_ := required "cluster.tls.mutual needs cluster.tls.existingSecret" .tls.existingSecret }}
{{- $_ := merge $own (dict "nats-client-cert" "/etc/oftener/nats-tls/tls.crt" "nats-client-key" "/etc/oftener/nats-tls/tls.key") }}
{{- end }}
{{- end }}
{{- range $key, $value := merge $own .Values.config }}
{{ $key }} = {{ toJson $value }}
{{- end }}
{{- end }}
