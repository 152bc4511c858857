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
{{- required (printf "Set %s to where you have pushed the proxy's image. No image is published." $value) .Values.image.repository }}:{{ .Values.image.tag }}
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

{{- /* Where a pod may run, from the values of the standalone proxy or of Redis. */}}
{{- define "harvest-proxy.placement" -}}
{{- with .nodeSelector }}
nodeSelector: {{ toJson . }}
{{- end }}
{{- with .tolerations }}
tolerations: {{ toJson . }}
{{- end }}
{{- end }}
