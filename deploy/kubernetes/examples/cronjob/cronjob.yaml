# A job that acts for one user. The sidecar starts before it, and stops when it ends.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: nightly-report
  labels:
    harvest-proxy: sidecar
spec:
  schedule: "0 3 * * *"
  jobTemplate:
    spec:
      template:
        metadata:
          labels: {app.kubernetes.io/name: nightly-report}
          annotations:
            harvest-proxy/user: alice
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
