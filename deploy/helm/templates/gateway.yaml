{{- /* What the standalone proxy needs to be a gateway. Its own changes are in standalone.yaml. */}}
{{- if and (include "harvest-proxy.installs" .) (.Values.gateway).enabled }}
{{- if and .Values.gateway.ca (not .Values.gateway.tlsSecret) }}
{{- fail "gateway.ca needs gateway.tlsSecret. Without that, the gateway serves no TLS." }}
{{- end }}
{{- $metadata := include "harvest-proxy.metadata" (list . "harvest-proxy-gateway") }}
{{- $clusterMetadata := include "harvest-proxy.clusterMetadata" (list . "harvest-proxy-gateway") }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- $metadata | nindent 2 }}
data:
  rules.yaml: |
    {{- .Values.gateway.rules | default list | toYaml | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata:
  {{- $metadata | nindent 2 }}
spec:
  selector: {harvest-proxy: standalone}
  # A pod keeps to the replica that has reviewed its token. While Kubernetes' API is down, no other would accept it.
  sessionAffinity: ClientIP
  ports:
    - name: {{ include "harvest-proxy.gateway.scheme" . }}
      port: 7483
      targetPort: gateway
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- $metadata | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {harvest-proxy: standalone}
{{- if not .Values.standalone.serviceAccountName }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- $metadata | nindent 2 }}
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- $clusterMetadata | nindent 2 }}
rules:
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  {{- $clusterMetadata | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ (fromYaml $clusterMetadata).name }}
subjects:
  - kind: ServiceAccount
    name: {{ .Values.standalone.serviceAccountName | default "harvest-proxy-gateway" | quote }}
    namespace: {{ .Release.Namespace | quote }}
{{- end }}
