{{- /* The settings that make the standalone proxy a gateway. */}}
{{- define "harvest-proxy.gateway.settings" -}}
PROXY_GATEWAY_LISTEN: ":7483"
PROXY_GATEWAY_RULES_FILE: /run/harvest-proxy-gateway/rules.yaml
{{- if .Values.gateway.tlsSecret }}
PROXY_GATEWAY_CERT_FILE: /run/harvest-proxy-gateway/tls.crt
PROXY_GATEWAY_KEY_FILE: /run/harvest-proxy-gateway/tls.key
{{- end }}
# This is time for the Service to drop the pod, and then for sidecars to drop their idle connections.
PROXY_DRAIN_DELAY: 10s
{{- end }}

{{- /* The gateway's defaults for those values of "standalone" that are empty. */}}
{{- define "harvest-proxy.gateway.placement" -}}
serviceAccountName: harvest-proxy-gateway
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: kubernetes.io/hostname
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels: {harvest-proxy: standalone}
{{- end }}

{{- define "harvest-proxy.gateway.scheme" -}}
{{- empty .Values.gateway.tlsSecret | ternary "http" "https" }}
{{- end }}

{{- /* The metadata of a cluster-wide object, from a list of the context and a name, to which it adds the namespace. */}}
{{- define "harvest-proxy.clusterMetadata" -}}
{{- $context := first . }}
{{- $name := printf "%s-%s" (last .) $context.Release.Namespace }}
{{- omit (include "harvest-proxy.metadata" (list $context $name) | fromYaml) "namespace" | toYaml }}
{{- end }}
