#!/usr/bin/env bash
# Writes the Helm chart into a new directory. Its templates are made from config/, so the two cannot differ.
#
# usage: hack/chart.sh IMAGE DIRECTORY
# shellcheck source=hack/lib.sh
source "$(dirname "$0")/lib.sh"
[ $# = 2 ] || usage
check_image_name "$1"

mkdir "$2"
cp -R "$hack/chart/Chart.yaml" "$hack/chart/templates" "$2"
sed "s|ecvolume:dev\$|$1|" "$hack/chart/values.yaml" >"$2/values.yaml"
"$("$hack/tool.sh" kubernetes kubectl)/kubectl" kustomize "$hack/chart" | sed -E '
  s/\{\{/{{ "{{" }}/g
  s/ecvolume:dev$/{{ toJson .Values.image }}/
  s/namespace: ecvolume-system$/namespace: {{ toJson .Release.Namespace }}/
  s/VALUE\.([a-zA-Z]+)$/{{ toJson .Values.\1 }}/
  s/^( *)- (name: )?EACH\.([a-zA-Z]+)$/{{- range .Values.\3 }}\
\1- {{ toJson . }}\
{{- end }}/' >"$2/templates/ecvolume.yaml"
