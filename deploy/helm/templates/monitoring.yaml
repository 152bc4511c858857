{{- if include "harvest-proxy.installs" . }}
{{- $metadata := include "harvest-proxy.metadata" (list . "harvest-proxy" .Values.monitoring.labels) }}
{{- if .Values.monitoring.podMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- $metadata | nindent 2 }}
spec:
  selector:
    matchExpressions:
      - {key: harvest-proxy, operator: Exists}
  podMetricsEndpoints:
    - port: harvest-ops
      path: /metrics
      interval: 30s
{{- end }}
{{- if .Values.monitoring.rules }}
---
{{ set (.Files.Get "files/rules.yaml" | fromYaml) "metadata" (fromYaml $metadata) | toYaml }}
{{- end }}
{{- end }}
