{{- /* A job that acts for one user, and may only read. */}}
{{- define "timesheets.reportPod" }}
metadata:
  labels: {app.kubernetes.io/name: nightly-report}
spec:
  restartPolicy: Never
  containers:
    - name: report
      image: curlimages/curl:8.11.1
      args: [--fail-with-body, --silent, --show-error, $(HARVEST_BASE_URL)/time_entries]
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile: {type: RuntimeDefault}
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
{{- end }}
apiVersion: batch/v1
kind: CronJob
metadata:
  name: nightly-report
spec:
  schedule: "0 3 * * *"
  jobTemplate:
    spec:
      template:
        {{- include "harvest-proxy.sidecar" (dict
          "context" $
          "pod" (include "timesheets.reportPod" $)
          "user" "alice"
          "settings" (dict "PROXY_ALLOWED_USERS" "alice" "PROXY_READ_ONLY" true)
        ) | nindent 8 }}
