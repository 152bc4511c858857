{{- /*
Gives a security context as JSON. The argument is a dict:

  chart     This chart's context.
  defaults  The fields that make the pod meet the "restricted" profile.
  ids       The default ids, which the value platformAssignsIDs leaves out.
  values    The user's fields. They are merged over the others, and a null removes one.

The defaults are not in values.yaml, because "helm upgrade --reuse-values" ignores a newer chart's.
*/}}
{{- define "harvest-proxy.securityContext" -}}
{{- $fields := deepCopy .defaults }}
{{- if not .chart.Values.platformAssignsIDs }}
{{- $fields = mergeOverwrite $fields (.ids | default dict) }}
{{- end }}
{{- $fields = mergeOverwrite $fields (.values | default dict) }}
{{- range $name, $value := $fields }}
{{- if kindIs "invalid" $value }}
{{- $_ := unset $fields $name }}
{{- end }}
{{- end }}
{{- toJson $fields }}
{{- end }}

{{- /* The security context of a pod, from a list of the chart's context, the default ids and the user's fields. */}}
{{- define "harvest-proxy.podSecurityContext" -}}
{{- $defaults := dict "runAsNonRoot" true "seccompProfile" (dict "type" "RuntimeDefault") }}
{{- include "harvest-proxy.securityContext" (dict "chart" (index . 0) "defaults" $defaults "ids" (index . 1) "values" (index . 2)) }}
{{- end }}

{{- /* The security context of a container in such a pod, from a list of the chart's context and the user's fields. */}}
{{- define "harvest-proxy.containerSecurityContext" -}}
{{- $defaults := dict
  "readOnlyRootFilesystem" true
  "allowPrivilegeEscalation" false
  "capabilities" (dict "drop" (list "ALL"))
}}
{{- include "harvest-proxy.securityContext" (dict "chart" (index . 0) "defaults" $defaults "values" (index . 1)) }}
{{- end }}

{{- /* The sidecar's pod is the application's, so its container has the fields of both. It takes the chart's context. */}}
{{- define "harvest-proxy.sidecar.securityContext" -}}
{{- $ofPod := include "harvest-proxy.podSecurityContext" (list . (dict "runAsUser" 65532 "runAsGroup" 65532) dict) | fromJson }}
{{- $ofContainer := include "harvest-proxy.containerSecurityContext" (list . dict) | fromJson }}
{{- $defaults := mergeOverwrite $ofPod $ofContainer }}
{{- include "harvest-proxy.securityContext" (dict "chart" . "defaults" $defaults "values" .Values.sidecar.securityContext) }}
{{- end }}
