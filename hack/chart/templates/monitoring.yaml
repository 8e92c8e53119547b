{{- $monitoring := (include "ecvolume.values" . | fromJson).monitoring }}
{{- if $monitoring.podMonitors }}
# These give the same labels as the jobs in config/prometheus/prometheus.yaml.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: ecvolume-operator
  namespace: {{ toJson .Release.Namespace }}
  labels: {{ include "ecvolume.strings" $monitoring.labels }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: ecvolume
      app.kubernetes.io/component: operator
  podMetricsEndpoints:
    - port: metrics
      honorLabels: true
      relabelings:
        - {action: replace, targetLabel: job, replacement: ecvolume-operator}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: ecvolume
  namespace: {{ toJson .Release.Namespace }}
  labels: {{ include "ecvolume.strings" $monitoring.labels }}
spec:
  namespaceSelector:
    any: true
  selector:
    matchLabels:
      app.kubernetes.io/managed-by: ecvolume
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: In, values: [shard, attachment]}
  podMetricsEndpoints:
    - port: metrics
      relabelings:
        - {action: replace, targetLabel: job, replacement: ecvolume}
        - {action: replace, targetLabel: volume, sourceLabels: [__meta_kubernetes_pod_label_ecvolume_io_volume]}
        - {action: replace, targetLabel: shard, sourceLabels: [__meta_kubernetes_pod_label_ecvolume_io_shard]}
        - {action: replace, targetLabel: namespace, sourceLabels: [__meta_kubernetes_pod_label_ecvolume_io_namespace], regex: (.+)}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: ecvolume-engines
  namespace: {{ toJson .Release.Namespace }}
  labels: {{ include "ecvolume.strings" $monitoring.labels }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: ecvolume
      app.kubernetes.io/component: engines
  podMetricsEndpoints:
    - port: metrics
      honorLabels: true
      relabelings:
        - {action: replace, targetLabel: job, replacement: ecvolume}
{{- end }}
{{- if $monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: ecvolume
  namespace: {{ toJson .Release.Namespace }}
  labels: {{ include "ecvolume.strings" $monitoring.labels }}
spec:
  {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if $monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: ecvolume-dashboard
  namespace: {{ toJson .Release.Namespace }}
  labels: {{ include "ecvolume.strings" (merge (dict) ($monitoring.labels | default dict) (dict "grafana_dashboard" "1")) }}
data:
  ecvolume.json: {{ .Files.Get "files/dashboard.json" | toJson }}
{{- end }}
