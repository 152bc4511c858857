{{- if include "harvest-proxy.installs" . }}
{{- /* The delay is time for the Service to stop sending browsers here. */}}
{{- $settings := dict "PROXY_ADMIN_TOKEN_FILE" "/run/secrets/harvest-proxy/admin-token" "PROXY_DRAIN_DELAY" "5s" }}
{{- $replicas := int .Values.standalone.replicas }}
{{- $graceSeconds := int .Values.standalone.terminationGracePeriodSeconds }}
{{- $placement := deepCopy .Values.standalone }}
{{- /* Under "helm upgrade --reuse-values", an older release's values have no "gateway". */}}
{{- $gateway := .Values.gateway | default dict }}
{{- if $gateway.enabled }}
{{- $settings = mergeOverwrite $settings (include "harvest-proxy.gateway.settings" . | fromYaml) }}
{{- $replicas = eq $replicas 1 | ternary 2 $replicas }}
{{- $graceSeconds = max $graceSeconds 60 }}
{{- $placement = merge $placement (include "harvest-proxy.gateway.placement" . | fromYaml) }}
{{- end }}
{{- with .Values.publicURL }}
{{- $_ := set $settings "PROXY_PUBLIC_URL" . }}
{{- end }}
{{- $settings = mergeOverwrite $settings (include "harvest-proxy.settings" .Values.standalone.settings | fromJson) }}
{{- $shared := include "harvest-proxy.sharedSettings" . | fromJson }}
{{- /* The shared settings are checked first, so that a fault in them is not blamed on this pod's own. */}}
{{- include "harvest-proxy.checkSharedSettings" (list . $shared) }}
{{- include "harvest-proxy.checkStandaloneSettings" (mergeOverwrite dict $shared $settings) }}
{{- $labels := dict "harvest-proxy" "standalone" }}
{{- $ids := dict "runAsUser" 65532 "runAsGroup" 65532 }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "harvest-proxy.metadata" (list . "harvest-proxy") | nindent 2 }}
spec:
  replicas: {{ $replicas }}
  selector:
    matchLabels: {harvest-proxy: standalone}
  template:
    metadata:
      labels: {{ include "harvest-proxy.podLabels" (list "standalone.podLabels" .Values.standalone.podLabels $labels) }}
      annotations:
        {{- /* A change to the settings restarts the pod. */}}
        harvest-proxy/settings: {{ omit .Values.settings "PROXY_LISTEN" "PROXY_OPS_LISTEN" | toJson | sha256sum | quote }}
        {{- with .Values.standalone.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      automountServiceAccountToken: {{ $gateway.enabled | default false }}
      terminationGracePeriodSeconds: {{ $graceSeconds }}
      {{- include "harvest-proxy.pullSecrets" .Values.image.pullSecrets | indent 6 }}
      {{- include "harvest-proxy.placement" $placement | indent 6 }}
      securityContext: {{ include "harvest-proxy.podSecurityContext" (list . $ids .Values.standalone.podSecurityContext) }}
      containers:
        - name: harvest-proxy
          image: {{ include "harvest-proxy.image" . | quote }}
          {{- with .Values.image.pullPolicy }}
          imagePullPolicy: {{ . }}
          {{- end }}
          envFrom:
            - configMapRef:
                name: harvest-proxy
          env:
            {{- include "harvest-proxy.env" $settings | indent 12 }}
          ports:
            - name: harvest-ops
              containerPort: 7481
            - name: connect
              containerPort: 7482
            {{- if $gateway.enabled }}
            - name: gateway
              containerPort: 7483
            {{- end }}
          startupProbe:
            httpGet: {path: /readyz, port: harvest-ops}
            periodSeconds: 1
            failureThreshold: 30
          {{- include "harvest-proxy.probes" . | nindent 10 }}
          resources: {{ toJson .Values.standalone.resources }}
          securityContext: {{ include "harvest-proxy.containerSecurityContext" (list . .Values.standalone.securityContext) }}
          volumeMounts:
            - name: secrets
              mountPath: /run/secrets/harvest-proxy
              readOnly: true
            {{- if $gateway.enabled }}
            {{- /* With a subPath, the kubelet would not pass on a changed rule or certificate. */}}
            - name: gateway
              mountPath: /run/harvest-proxy-gateway
              readOnly: true
            {{- end }}
      volumes:
        - name: secrets
          secret:
            secretName: {{ .Values.existingSecret | quote }}
        {{- if $gateway.enabled }}
        - name: gateway
          projected:
            sources:
              - configMap: {name: harvest-proxy-gateway}
              {{- with $gateway.tlsSecret }}
              - secret:
                  name: {{ quote . }}
                  items: [{key: tls.crt, path: tls.crt}, {key: tls.key, path: tls.key}]
              {{- end }}
        {{- end }}
{{- range $name, $port := dict "harvest-proxy-connect" "connect" "harvest-proxy-admin" "harvest-ops" }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "harvest-proxy.metadata" (list $ $name) | nindent 2 }}
spec:
  selector: {harvest-proxy: standalone}
  ports:
    - name: http
      port: 80
      targetPort: {{ $port }}
{{- end }}
{{- end }}
