{{- /* Gives "true" if the chart installs its objects, and otherwise nothing. */}}
{{- define "harvest-proxy.installs" -}}
{{- if eq (toString .Values.install) "auto" | ternary .Chart.IsRoot .Values.install }}true{{ end }}
{{- end }}

{{- /*
An object's metadata, from a list of the context, the name and any further labels. No name holds the
release's, because sidecars of other releases, and kustomize's, find the settings and Redis by name.
*/}}
{{- define "harvest-proxy.metadata" -}}
{{- $context := first . -}}
name: {{ index . 1 }}
namespace: {{ $context.Release.Namespace | quote }}
labels:
  app.kubernetes.io/instance: {{ $context.Release.Name | quote }}
  app.kubernetes.io/managed-by: {{ $context.Release.Service }}
  {{- range slice . 2 }}
  {{- range $name, $value := . }}
  {{ $name | quote }}: {{ $value | quote }}
  {{- end }}
  {{- end }}
{{- end }}

{{- define "harvest-proxy.image" -}}
{{- $value := .Chart.IsRoot | ternary "image.repository" "harvest-proxy.image.repository" -}}
{{- $missing := printf "Set %s to where you have pushed the proxy's image. No image is published." $value }}
{{- $repository := required $missing .Values.image.repository }}
{{- if .Values.image.digest }}
{{- $repository }}@{{ .Values.image.digest }}
{{- else }}
{{- $repository }}:{{ .Values.image.tag }}
{{- end }}
{{- end }}

{{- /* A pod's imagePullSecrets, from a list of names. */}}
{{- define "harvest-proxy.pullSecrets" -}}
{{- with . }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- end }}

{{- /* A pod's labels as JSON, from a list of the value's name, the labels that it holds, and the chart's own. */}}
{{- define "harvest-proxy.podLabels" -}}
{{- $value := index . 0 }}
{{- $given := index . 1 | default dict }}
{{- $own := index . 2 }}
{{- $labels := mergeOverwrite dict $given $own }}
{{- range $name, $label := $given }}
{{- $changesOwn := ne $label (get $labels $name) }}
{{- $selected := or (eq $name "harvest-proxy") (and (eq $name "app.kubernetes.io/name") (eq $label "harvest-proxy-redis")) }}
{{- if or $changesOwn (and $selected (not (hasKey $own $name))) }}
{{- fail (printf "Take %s out of %s. The chart's Services and network policies select pods by that label." $name $value) }}
{{- end }}
{{- end }}
{{- toJson $labels }}
{{- end }}

{{- /* The probes of every proxy. */}}
{{- define "harvest-proxy.probes" -}}
readinessProbe:
  httpGet: {path: /readyz, port: harvest-ops}
  timeoutSeconds: 3
{{- /* This probe is slow to fail, because a restart can lose a grant that is still unsaved. */}}
livenessProbe:
  httpGet: {path: /healthz, port: harvest-ops}
  timeoutSeconds: 5
  failureThreshold: 6
{{- end }}

{{- /* A map of settings, as the items of a container's env. */}}
{{- define "harvest-proxy.env" -}}
{{- range $name, $value := . }}
- {name: {{ $name | quote }}, value: {{ $value | quote }}}
{{- end }}
{{- end }}

{{- /* Where a pod runs, and as which service account, from the values of the standalone proxy or of Redis. */}}
{{- define "harvest-proxy.placement" -}}
{{- with .nodeSelector }}
nodeSelector: {{ toJson . }}
{{- end }}
{{- with .tolerations }}
tolerations: {{ toJson . }}
{{- end }}
{{- with .affinity }}
affinity: {{ toJson . }}
{{- end }}
{{- with .topologySpreadConstraints }}
topologySpreadConstraints: {{ toJson . }}
{{- end }}
{{- with .priorityClassName }}
priorityClassName: {{ quote . }}
{{- end }}
{{- with .serviceAccountName }}
serviceAccountName: {{ quote . }}
{{- end }}
{{- end }}
