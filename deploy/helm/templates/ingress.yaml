{{- define "harvest-proxy.ingress" }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "harvest-proxy.metadata" (list .context .name) | nindent 2 }}
  {{- with .values.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  {{- with .values.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- if .values.tlsSecret }}
  tls:
    - hosts: [{{ quote .host }}]
      secretName: {{ quote .values.tlsSecret }}
  {{- end }}
  rules:
    - host: {{ quote .host }}
      http:
        paths:
          - path: {{ quote .path }}
            pathType: Prefix
            backend:
              service:
                name: {{ .service }}
                port: {name: http}
{{- end }}

{{- if include "harvest-proxy.installs" . }}
{{- with .Values.ingress.connect }}
{{- if .enabled }}
{{- $url := required "ingress.connect needs publicURL." $.Values.publicURL | urlParse }}
{{- include "harvest-proxy.ingress" (dict "context" $ "values" . "name" "harvest-proxy-connect" "service" "harvest-proxy-connect" "host" $url.hostname "path" ($url.path | default "/")) }}
{{- end }}
{{- end }}
{{- with .Values.ingress.console }}
{{- if .enabled }}
{{- if and $.Values.networkPolicy.enabled (not $.Values.networkPolicy.operationsNamespaces) }}
{{- fail "ingress.console needs its controller's namespace in networkPolicy.operationsNamespaces." }}
{{- end }}
{{- $host := required "Set ingress.console.host." .host }}
{{- include "harvest-proxy.ingress" (dict "context" $ "values" . "name" "harvest-proxy-console" "service" "harvest-proxy-admin" "host" $host "path" "/console") }}
{{- end }}
{{- end }}
{{- end }}
