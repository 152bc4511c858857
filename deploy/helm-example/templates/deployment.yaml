{{- /* A service that acts for many users, and names each in an X-Harvest-User header. */}}
{{- define "timesheets.pod" }}
metadata:
  labels: {app.kubernetes.io/name: timesheets}
spec:
  securityContext:
    runAsNonRoot: true
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: timesheets
      image: {{ .Values.image | quote }}
      env:
        - name: PORT
          value: "8080"
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: timesheets
spec:
  replicas: 3
  selector:
    matchLabels: {app.kubernetes.io/name: timesheets}
  template:
    {{- include "harvest-proxy.sidecar" (dict "context" $ "pod" (include "timesheets.pod" $)) | nindent 4 }}
