{{- define "harvest-proxy.namespacePeer" -}}
- namespaceSelector:
    matchLabels: {kubernetes.io/metadata.name: {{ quote . }}}
{{- end }}

{{- /* A port, and those on which Linkerd and Istio's ambient mode deliver it. See docs/meshes.md. */}}
{{- define "harvest-proxy.meshPorts" -}}
[{port: {{ . }}}, {port: 4143}, {port: 15008}]
{{- end }}

{{- /* Under Istio's ambient mode, the kubelet's probes of a port come from these addresses. */}}
{{- define "harvest-proxy.ambientProbes" -}}
- from:
    - ipBlock: {cidr: 169.254.7.127/32}
    - ipBlock: {cidr: "fd16:9254:7127:1337:ffff:ffff:ffff:ffff/128"}
  ports: [{port: {{ . }}}]
{{- end }}

{{- define "harvest-proxy.dnsEgress" -}}
- to:
    {{- include "harvest-proxy.namespacePeer" "kube-system" | nindent 4 }}
      podSelector:
        matchLabels: {k8s-app: kube-dns}
  ports: [{port: 53, protocol: UDP}, {port: 53}]
{{- end }}

{{- if and (include "harvest-proxy.installs" .) .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "harvest-proxy.metadata" (list . "harvest-proxy") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {harvest-proxy: standalone}
  policyTypes: [Ingress]
  ingress:
    - from:
        {{- include "harvest-proxy.namespacePeer" .Values.networkPolicy.ingressNamespace | nindent 8 }}
      ports: {{ include "harvest-proxy.meshPorts" 7482 }}
    - from:
        {{- range prepend .Values.networkPolicy.operationsNamespaces .Values.networkPolicy.monitoringNamespace }}
        {{- include "harvest-proxy.namespacePeer" . | nindent 8 }}
        {{- end }}
        - podSelector:
            matchLabels: {harvest-proxy-admin: client}
      ports: {{ include "harvest-proxy.meshPorts" 7481 }}
    {{- include "harvest-proxy.ambientProbes" 7481 | nindent 4 }}
    {{- if (.Values.gateway).enabled }}
    {{- /* The token is the check. A selector, even one for all pods, would refuse a new pod's first call. */}}
    - ports: {{ include "harvest-proxy.meshPorts" 7483 }}
    {{- end }}
{{- if .Values.redis.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "harvest-proxy.metadata" (list . "harvest-proxy-redis") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: harvest-proxy-redis}
  # It has no egress rule, so Redis can call nothing.
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchExpressions:
              - {key: harvest-proxy, operator: Exists}
              {{- if (.Values.gateway).enabled }}
              - {key: harvest-proxy, operator: NotIn, values: [inject, forwarder]}
              {{- end }}
      ports: {{ include "harvest-proxy.meshPorts" 6379 }}
    {{- include "harvest-proxy.ambientProbes" 6379 | nindent 4 }}
---
# This selects Redis only while it has Linkerd's sidecar, which must reach its control plane.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "harvest-proxy.metadata" (list . "harvest-proxy-redis-linkerd") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: harvest-proxy-redis}
    matchExpressions:
      - {key: linkerd.io/control-plane-ns, operator: Exists}
  policyTypes: [Egress]
  egress:
    - to:
        {{- include "harvest-proxy.namespacePeer" .Values.networkPolicy.linkerdNamespace | nindent 8 }}
          podSelector:
            matchExpressions:
              - {key: linkerd.io/control-plane-component, operator: Exists}
      ports: [{port: 8080}, {port: 8086}, {port: 8090}]
    {{- include "harvest-proxy.dnsEgress" . | nindent 4 }}
---
# The same for Istio's sidecar.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "harvest-proxy.metadata" (list . "harvest-proxy-redis-istio") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: harvest-proxy-redis}
    matchExpressions:
      - {key: security.istio.io/tlsMode, operator: Exists}
  policyTypes: [Egress]
  egress:
    - to:
        {{- include "harvest-proxy.namespacePeer" .Values.networkPolicy.istioNamespace | nindent 8 }}
          podSelector:
            matchLabels: {app: istiod}
      ports: [{port: 15012}]
    {{- include "harvest-proxy.dnsEgress" . | nindent 4 }}
{{- end }}
{{- end }}
