# Scrapes the operator, the shards and the engines from inside the cluster. Prometheus needs the
# right to list and watch pods in every namespace.
rule_files: [alerts.yaml]

scrape_configs:
  - job_name: ecvolume-operator
    # The operator names each volume's namespace itself.
    honor_labels: true
    kubernetes_sd_configs:
      - role: pod
        namespaces: {names: [ecvolume-system]}
        selectors: [{role: pod, label: app.kubernetes.io/component=operator}]
    relabel_configs:
      - {action: keep, source_labels: [__meta_kubernetes_pod_container_port_name], regex: metrics}

  - job_name: ecvolume
    kubernetes_sd_configs:
      - role: pod
        selectors: [{role: pod, label: "app.kubernetes.io/managed-by=ecvolume,app.kubernetes.io/component in (shard,attachment)"}]
    relabel_configs:
      - {action: keep, source_labels: [__meta_kubernetes_pod_container_port_name], regex: metrics}
      - {source_labels: [__meta_kubernetes_pod_name], target_label: pod}
      - {source_labels: [__meta_kubernetes_pod_label_ecvolume_io_volume], target_label: volume}
      - {source_labels: [__meta_kubernetes_pod_label_ecvolume_io_shard], target_label: shard}
      - {source_labels: [__meta_kubernetes_namespace], target_label: namespace}
      # An engine of the first release runs in the operator's namespace, and has its volume's in a label.
      - {source_labels: [__meta_kubernetes_pod_label_ecvolume_io_namespace], regex: (.+), target_label: namespace}

  - job_name: ecvolume-engines
    # A node's keeper names each engine's volume and namespace itself.
    honor_labels: true
    kubernetes_sd_configs:
      - role: pod
        namespaces: {names: [ecvolume-system]}
        selectors: [{role: pod, label: app.kubernetes.io/component=engines}]
    relabel_configs:
      - {action: keep, source_labels: [__meta_kubernetes_pod_container_port_name], regex: metrics}
      - {source_labels: [__meta_kubernetes_pod_name], target_label: pod}
      - {target_label: job, replacement: ecvolume}
