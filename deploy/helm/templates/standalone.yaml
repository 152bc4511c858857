{{- if include "harvest-proxy.installs" . }}
{{- /* The delay is time for the Service to stop sending browsers here. */}}
{{- $settings := dict "PROXY_ADMIN_TOKEN_FILE" "/run/secrets/harvest-proxy/admin-token" "PROXY_DRAIN_DELAY" "5s" }}
{{- with .Values.publicURL }}
{{- $_ := set $settings "PROXY_PUBLIC_URL" . }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "harvest-proxy.metadata" (list . "harvest-proxy") | nindent 2 }}
spec:
  replicas: {{ .Values.standalone.replicas }}
  selector:
    matchLabels: {harvest-proxy: standalone}
  template:
    metadata:
      labels: {harvest-proxy: standalone}
      annotations:
        {{- /* A change to the settings restarts the pod. */}}
        harvest-proxy/settings: {{ toJson .Values.settings | sha256sum | quote }}
        {{- with .Values.standalone.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: {{ .Values.standalone.terminationGracePeriodSeconds }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      {{- include "harvest-proxy.placement" .Values.standalone | indent 6 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: harvest-proxy
          image: {{ include "harvest-proxy.image" . | quote }}
          envFrom:
            - configMapRef:
                name: harvest-proxy
          env:
            {{- include "harvest-proxy.env" (mergeOverwrite $settings .Values.standalone.settings) | indent 12 }}
          ports:
            - name: harvest-ops
              containerPort: 7481
            - name: connect
              containerPort: 7482
          startupProbe:
            httpGet: {path: /readyz, port: harvest-ops}
            periodSeconds: 1
            failureThreshold: 30
          {{- include "harvest-proxy.probes" . | nindent 10 }}
          resources: {{ toJson .Values.standalone.resources }}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - name: secrets
              mountPath: /run/secrets/harvest-proxy
              readOnly: true
      volumes:
        - name: secrets
          secret:
            secretName: {{ .Values.existingSecret | quote }}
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
