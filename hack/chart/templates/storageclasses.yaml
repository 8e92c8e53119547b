{{- range .Values.storageClasses }}
{{- $annotations := deepCopy (.annotations | default dict) }}
{{- if .default }}{{ $_ := set $annotations "storageclass.kubernetes.io/is-default-class" "true" }}{{ end }}
{{- /* Helm reads a bare n as false. */}}
{{- $parameters := omit .parameters "false" }}
{{- if hasKey .parameters "false" }}{{ $_ := set $parameters "n" (get .parameters "false") }}{{ end }}
{{- if and .default (not (hasKey $parameters "storageClassName")) }}
{{- fail (printf "StorageClass %s is to be the default, so name the class of its shards in parameters.storageClassName" .name) }}
{{- end }}
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: {{ toJson .name }}
  labels: {{ include "ecvolume.strings" .labels }}
  annotations: {{ include "ecvolume.strings" $annotations }}
provisioner: ecvolume.io
parameters: {{ include "ecvolume.strings" $parameters }}
reclaimPolicy: {{ .reclaimPolicy | default "Delete" | toJson }}
volumeBindingMode: {{ .volumeBindingMode | default "Immediate" | toJson }}
allowVolumeExpansion: {{ dig "allowVolumeExpansion" true . | toJson }}
mountOptions: {{ .mountOptions | default list | toJson }}
{{- end }}
