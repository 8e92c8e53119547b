#!/usr/bin/env bash
# Writes the Helm chart into a new directory. Its templates are made from config/, so the two cannot differ.
#
# usage: hack/chart.sh IMAGE DIRECTORY
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"
[ $# = 2 ] || usage
check_image_name "$1"

mkdir "$2" "$2/files"
cp -R "$hack"/chart/{Chart.yaml,values.schema.json,templates} "$2"
cp "$repo"/config/prometheus/{alerts.yaml,dashboard.json} "$2/files"
sed "s|ecvolume:dev\$|$1|" "$hack/chart/values.yaml" | tee "$2/files/defaults.yaml" >"$2/values.yaml"
# shellcheck disable=SC2016 # The variables are Helm's.
{
  echo '{{- $values := include "ecvolume.values" . | fromJson }}'
  "$("$hack/tool.sh" kubernetes kubectl)/kubectl" kustomize "$hack/chart" | sed -E '
    s/\{\{/{{ "{{" }}/g
    s/ecvolume:dev$/{{ toJson $values.image }}/
    s/namespace: ecvolume-system$/namespace: {{ toJson .Release.Namespace }}/
    s#([^ ]*)/var/lib/kubelet$#{{ print "\1" (clean $values.kubeletDir) | toJson }}#
    s/VALUE\.([a-zA-Z.]+)$/{{ toJson $values.\1 }}/
    s/^( *)- (name: )?EACH\.([a-zA-Z]+)$/{{- range $values.\3 }}\
\1- {{ toJson . }}\
{{- end }}/
    s/^( *)KEYS: ([a-zA-Z]+)$/{{- range $key, $value := $values.\2 }}\
\1{{ toJson $key }}: {{ include "ecvolume.string" $value }}\
{{- end }}/'
} >"$2/templates/ecvolume.yaml"
