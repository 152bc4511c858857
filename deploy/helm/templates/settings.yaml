{{- if include "harvest-proxy.installs" . }}
{{- /* No sidecar gets these from a release of this chart itself, so they would do nothing. */}}
{{- if and .Chart.IsRoot (or .Values.settings.PROXY_LISTEN .Values.settings.PROXY_OPS_LISTEN) }}
{{- $fault := "PROXY_LISTEN and PROXY_OPS_LISTEN move only a sidecar's ports." }}
{{- fail (print $fault " Set them in harvest-proxy.settings of the chart that adds the sidecar.") }}
{{- end }}
{{- $settings := include "harvest-proxy.sharedSettings" . | fromJson }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "harvest-proxy.metadata" (list . "harvest-proxy") | nindent 2 }}
data:
  {{- range $name, $value := $settings }}
  {{ $name }}: {{ $value | quote }}
  {{- end }}
{{- end }}
