{{- /* What "harvest-proxy.sidecar" adds to a pod: to each of its containers, beside them, and to its volumes. */}}
{{- define "harvest-proxy.sidecar.parts" -}}
application:
  env:
    - name: HARVEST_BASE_URL
      value: http://127.0.0.1:7480{{ if not .v1 }}/v2{{ end }}
  {{- if .httpsProxy }}
    - {name: HTTPS_PROXY, value: "http://127.0.0.1:7480"}
    - {name: https_proxy, value: "http://127.0.0.1:7480"}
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
  envFrom:
    - configMapRef:
        name: harvest-proxy
  env:
    - name: PROXY_DEFAULT_USER
      valueFrom:
        fieldRef:
          fieldPath: metadata.annotations['harvest-proxy/user']
    # This makes a workload's replicas share the rate limit as one caller.
    - name: PROXY_CALLER
      valueFrom:
        fieldRef:
          fieldPath: metadata.labels['app.kubernetes.io/name']
    {{- if .httpsProxy }}
    - {name: PROXY_CA_DIR, value: /run/harvest-proxy-ca}
    {{- end }}
  ports:
    - name: harvest-ops
      containerPort: 7481
  lifecycle:
    # This holds the application back until the proxy listens.
    postStart:
      exec: {command: [harvest-proxy, healthcheck, --wait, 30s]}
    # After this the proxy starts no refresh, which the end of the grace period could cut off.
    preStop:
      exec: {command: [harvest-proxy, prestop]}
  {{- include "harvest-proxy.probes" . | nindent 2 }}
  resources: {{ toJson .chart.Values.sidecar.resources }}
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    readOnlyRootFilesystem: true
    allowPrivilegeEscalation: false
    capabilities: {drop: [ALL]}
    seccompProfile: {type: RuntimeDefault}
  volumeMounts:
    - {name: harvest-proxy, mountPath: /run/secrets/harvest-proxy, readOnly: true}
    {{- if .httpsProxy }}
    - {name: harvest-proxy-ca, mountPath: /run/harvest-proxy-ca}
    {{- end }}
volumes:
  - name: harvest-proxy
    secret:
      secretName: {{ .chart.Values.existingSecret | quote }}
      # The admin token is left out. Only the standalone proxy has it.
      items:
        {{- range concat (list "client-id" "client-secret" "encryption-keys" "redis-password") .chart.Values.sidecar.extraSecretKeys | uniq }}
        - {key: {{ quote . }}, path: {{ quote . }}}
        {{- end }}
  {{- if .httpsProxy }}
  # This volume lasts as long as the pod, so the CA survives a restart of the sidecar.
  - name: harvest-proxy-ca
    emptyDir: {medium: Memory, sizeLimit: 4Mi}
  {{- end }}
{{- end }}
