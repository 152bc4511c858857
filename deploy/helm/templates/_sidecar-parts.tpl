{{- /*
What "harvest-proxy.sidecar" and injection add to a pod: to its metadata, to each of its containers, beside them, and
to its volumes. With "gateway", which is a URL, the sidecar forwards to it and holds no secret.
*/}}
{{- define "harvest-proxy.sidecar.parts" -}}
{{- $ca := and .gateway (.chart.Values.gateway).ca -}}
label: {{ empty .gateway | ternary "sidecar" "forwarder" }}
{{- if $ca }}
# An annotation carries the CA, because the pod's namespace has no object of ours.
annotations: {harvest-proxy/gateway-ca: {{ toJson $ca }}}
{{- else }}
annotations: {}
{{- end }}
application:
  env:
    - name: HARVEST_BASE_URL
      value: {{ .ports.url }}{{ if not .v1 }}/v2{{ end }}
  {{- if .httpsProxy }}
    - {name: HTTPS_PROXY, value: {{ quote .ports.url }}}
    - {name: https_proxy, value: {{ quote .ports.url }}}
    - {name: NODE_USE_ENV_PROXY, value: "1"}
    - {name: NODE_EXTRA_CA_CERTS, value: /run/harvest-proxy-ca/ca.pem}
    - {name: SSL_CERT_FILE, value: /run/harvest-proxy-ca/bundle.pem}
    - {name: CURL_CA_BUNDLE, value: /run/harvest-proxy-ca/bundle.pem}
    - {name: REQUESTS_CA_BUNDLE, value: /run/harvest-proxy-ca/bundle.pem}
  volumeMounts:
    # Only the folder "public" is mounted, so the application never sees the CA's key.
    - {name: harvest-proxy-ca, mountPath: /run/harvest-proxy-ca, subPath: public, readOnly: true}
  {{- end }}
sidecar:
  name: harvest-proxy
  image: {{ include "harvest-proxy.image" .chart | quote }}
  {{- with .chart.Values.image.pullPolicy }}
  imagePullPolicy: {{ . }}
  {{- end }}
  {{- if not .gateway }}
  envFrom:
    - configMapRef:
        name: harvest-proxy
  {{- end }}
  env:
    - name: PROXY_DEFAULT_USER
      valueFrom:
        fieldRef:
          fieldPath: metadata.annotations['harvest-proxy/user']
    {{- if .gateway }}
    - {name: PROXY_GATEWAY_URL, value: {{ quote .gateway }}}
    - {name: PROXY_GATEWAY_TOKEN_FILE, value: /run/secrets/harvest-proxy/token}
    {{- if $ca }}
    - {name: PROXY_GATEWAY_CA_FILE, value: /run/secrets/harvest-proxy/ca.crt}
    {{- end }}
    # Without this, Go sizes itself for the whole node.
    - {name: GOMAXPROCS, value: "2"}
    {{- else }}
    # This makes a workload's replicas share the rate limit as one caller.
    - name: PROXY_CALLER
      valueFrom:
        fieldRef:
          fieldPath: metadata.labels['app.kubernetes.io/name']
    {{- end }}
    {{- if .httpsProxy }}
    - {name: PROXY_CA_DIR, value: /run/harvest-proxy-ca}
    {{- end }}
  ports:
    - name: harvest-ops
      containerPort: {{ .ports.ops }}
  lifecycle:
    # This holds the application back until the proxy listens.
    postStart:
      exec: {command: [harvest-proxy, healthcheck, --wait, 30s]}
    {{- if not .gateway }}
    # After this the proxy starts no refresh, which the end of the grace period could cut off.
    preStop:
      exec: {command: [harvest-proxy, prestop]}
    {{- end }}
  {{- include "harvest-proxy.probes" . | nindent 2 }}
  resources: {{ toJson .chart.Values.sidecar.resources }}
  securityContext: {{ include "harvest-proxy.sidecar.securityContext" .chart }}
  volumeMounts:
    - {name: harvest-proxy, mountPath: /run/secrets/harvest-proxy, readOnly: true}
    {{- if .httpsProxy }}
    - {name: harvest-proxy-ca, mountPath: /run/harvest-proxy-ca}
    {{- end }}
volumes:
  - name: harvest-proxy
    {{- if .gateway }}
    projected:
      sources:
        - serviceAccountToken: {audience: harvest-proxy, expirationSeconds: 3600, path: token}
        - downwardAPI:
            items:
              - path: ca.crt
                fieldRef:
                  fieldPath: metadata.annotations['harvest-proxy/gateway-ca']
    {{- else }}
    secret:
      secretName: {{ .chart.Values.existingSecret | quote }}
      items:
        {{- range include "harvest-proxy.sidecarSecretKeys" .chart | fromJsonArray }}
        - {key: {{ quote . }}, path: {{ quote . }}}
        {{- end }}
    {{- end }}
  {{- if .httpsProxy }}
  # This volume lasts as long as the pod, so the CA survives a restart of the sidecar.
  - name: harvest-proxy-ca
    emptyDir: {medium: Memory, sizeLimit: 4Mi}
  {{- end }}
{{- end }}
