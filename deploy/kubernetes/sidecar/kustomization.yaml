# Adds the proxy, as a native sidecar, to each Deployment, StatefulSet, DaemonSet,
# Job and CronJob that has the label "harvest-proxy: sidecar".
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - template.yaml
# The sidecar is told to stop only once the application has. This leaves the
# application its usual 30 s, and then the sidecar PROXY_SHUTDOWN_TIMEOUT's 25 s.
patches:
  - target: {kind: Deployment|StatefulSet|DaemonSet|Job, labelSelector: harvest-proxy=sidecar}
    patch: '[{"op": "add", "path": "/spec/template/spec/terminationGracePeriodSeconds", "value": 60}]'
  - target: {kind: CronJob, labelSelector: harvest-proxy=sidecar}
    patch: '[{"op": "add", "path": "/spec/jobTemplate/spec/template/spec/terminationGracePeriodSeconds", "value": 60}]'
replacements:
  - source:
      name: harvest-proxy-sidecar
      fieldPath: template.spec.initContainers.[name=harvest-proxy]
    targets:
      - select: {group: apps, labelSelector: harvest-proxy=sidecar}
        fieldPaths: ["spec.template.spec.initContainers.[name=harvest-proxy]"]
        options: {create: true}
      - select: {kind: Job, labelSelector: harvest-proxy=sidecar}
        fieldPaths: ["spec.template.spec.initContainers.[name=harvest-proxy]"]
        options: {create: true}
      - select: {kind: CronJob, labelSelector: harvest-proxy=sidecar}
        fieldPaths: ["spec.jobTemplate.spec.template.spec.initContainers.[name=harvest-proxy]"]
        options: {create: true}
  - source:
      name: harvest-proxy-sidecar
      fieldPath: template.spec.volumes.[name=harvest-proxy]
    targets:
      - select: {group: apps, labelSelector: harvest-proxy=sidecar}
        fieldPaths: ["spec.template.spec.volumes.[name=harvest-proxy]"]
        options: {create: true}
      - select: {kind: Job, labelSelector: harvest-proxy=sidecar}
        fieldPaths: ["spec.template.spec.volumes.[name=harvest-proxy]"]
        options: {create: true}
      - select: {kind: CronJob, labelSelector: harvest-proxy=sidecar}
        fieldPaths: ["spec.jobTemplate.spec.template.spec.volumes.[name=harvest-proxy]"]
        options: {create: true}
  - source:
      name: harvest-proxy-sidecar
      fieldPath: template.spec.containers.0.env.0
    targets:
      - select: {group: apps, labelSelector: harvest-proxy=sidecar}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=HARVEST_BASE_URL]"]
        options: {create: true}
      - select: {kind: Job, labelSelector: harvest-proxy=sidecar}
        fieldPaths: ["spec.template.spec.containers.*.env.[name=HARVEST_BASE_URL]"]
        options: {create: true}
      - select: {kind: CronJob, labelSelector: harvest-proxy=sidecar}
        fieldPaths: ["spec.jobTemplate.spec.template.spec.containers.*.env.[name=HARVEST_BASE_URL]"]
        options: {create: true}
  - source:
      name: harvest-proxy-sidecar
      fieldPath: template.metadata.labels.harvest-proxy
    targets:
      - select: {group: apps, labelSelector: harvest-proxy=sidecar}
        fieldPaths: ["spec.template.metadata.labels.harvest-proxy"]
        options: {create: true}
      - select: {kind: Job, labelSelector: harvest-proxy=sidecar}
        fieldPaths: ["spec.template.metadata.labels.harvest-proxy"]
        options: {create: true}
      - select: {kind: CronJob, labelSelector: harvest-proxy=sidecar}
        fieldPaths: ["spec.jobTemplate.spec.template.metadata.labels.harvest-proxy"]
        options: {create: true}
