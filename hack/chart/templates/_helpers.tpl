{{/* The values, as JSON. helm upgrade --reuse-values gives those of the old chart, without the defaults of this one. */}}
{{- define "ecvolume.values" -}}
{{- if eq (toString .Values.valuesVersion) "2" -}}
{{ toJson .Values }}
{{- else -}}
{{ mergeOverwrite (.Files.Get "files/defaults.yaml" | fromYaml) .Values | toJson }}
{{- end -}}
{{- end -}}

{{/* A quoted string, also for a number, a boolean or a list that was written where Kubernetes takes only strings. */}}
{{- define "ecvolume.string" -}}
{{ kindIs "string" . | ternary . (toJson .) | toJson }}
{{- end -}}

{{/* A map of such strings. */}}
{{- define "ecvolume.strings" -}}
{ {{- range $key, $value := . }}{{ toJson $key }}: {{ include "ecvolume.string" $value }}, {{ end -}} }
{{- end -}}
