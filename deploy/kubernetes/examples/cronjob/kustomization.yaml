apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - cronjob.yaml
components:
  - ../../sidecar
# This workload's own settings for its sidecar.
patches:
  - patch: |
      apiVersion: batch/v1
      kind: CronJob
      metadata:
        name: nightly-report
      spec:
        jobTemplate:
          spec:
            template:
              spec:
                initContainers:
                  - name: harvest-proxy
                    env:
                      - {name: PROXY_ALLOWED_USERS, value: alice}
                      - {name: PROXY_READ_ONLY, value: "true"}
images:
  - name: harvest-proxy
    newName: registry.example/harvest-proxy
    newTag: 1.0.0
