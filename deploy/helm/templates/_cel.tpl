{{- /* Writes a value as a CEL literal. CEL wants the values of a map to have one type, so each is wrapped in dyn(). */}}
{{- define "harvest-proxy.cel" -}}
{{- $items := list }}
{{- if kindIs "map" . }}
{{- range $name, $value := . }}
{{- $items = append $items (printf "%s: %s" (toJson $name) (include "harvest-proxy.cel" $value)) }}
{{- end }}
{{- printf "dyn({%s})" (join ", " $items) }}
{{- else if kindIs "slice" . }}
{{- range . }}
{{- $items = append $items (include "harvest-proxy.cel" .) }}
{{- end }}
{{- printf "dyn([%s])" (join ", " $items) }}
{{- else }}
{{- printf "dyn(%s)" (toJson .) }}
{{- end }}
{{- end }}
