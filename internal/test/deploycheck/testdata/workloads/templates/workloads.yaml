{{- range splitList "\n---\n" .Values.workloads }}
{{- $workload := fromYaml . }}
{{- $spec := dig "jobTemplate" "spec" $workload.spec $workload.spec }}
{{- $arguments := set (set (deepCopy $.Values.arguments) "context" $) "pod" $spec.template }}
{{- $_ := set $spec "template" (include "harvest-proxy.sidecar" $arguments | fromYaml) }}
---
{{ toYaml $workload }}
{{- end }}
