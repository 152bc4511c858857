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
      {{- if (.Values.gateway).enabled }}
      - {key: harvest-proxy, operator: NotIn, values: [inject, forwarder]}
      {{- end }}
  podMetricsEndpoints:
    - port: harvest-ops
      path: /metrics
      interval: 30s
{{- if (.Values.gateway).enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "harvest-proxy.metadata" (list . "harvest-proxy-forwarders" .Values.monitoring.labels) | nindent 2 }}
spec:
  namespaceSelector: {any: true}
  selector:
    matchExpressions:
      - {key: harvest-proxy, operator: In, values: [inject, forwarder]}
  podMetricsEndpoints:
    - port: harvest-ops
      path: /metrics
      interval: 30s
{{- end }}
{{- end }}
{{- if .Values.monitoring.rules }}
---
{{ set (.Files.Get "files/rules.yaml" | fromYaml) "metadata" (fromYaml $metadata) | toYaml }}
{{- end }}
{{- end }}
