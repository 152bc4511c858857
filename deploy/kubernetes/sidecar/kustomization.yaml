# Adds the proxy, as a native sidecar, to each Deployment, StatefulSet, DaemonSet,
# ReplicaSet, Job and CronJob that has the label "harvest-proxy: sidecar".
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - template.yaml
# The sidecar is told to stop only once the application has. This leaves the
# application its usual 30 s, and then the sidecar PROXY_SHUTDOWN_TIMEOUT's 45 s, with 5 s to spare.
patches:
  - target: {kind: Deployment|StatefulSet|DaemonSet|ReplicaSet|Job, labelSelector: harvest-proxy=sidecar}
    patch: '[{"op": "add", "path": "/spec/template/spec/terminationGracePeriodSeconds", "value": 80}]'
  - target: {kind: CronJob, labelSelector: harvest-proxy=sidecar}
    patch: '[{"op": "add", "path": "/spec/jobTemplate/spec/template/spec/terminationGracePeriodSeconds", "value": 80}]'
# Each kind has its own target, because the kustomize in kubectl finds nothing for "kind: A|B" in a replacement.
#
# Kustomize reads the name in a path as a regular expression, so a bare NAME would also overwrite the workload's
# own MY_NAME. "^\W?NAME\W?$" matches only NAME, with or without quotes. Where there is no such item, kustomize
# adds one that is named after the expression, and must find it again to overwrite it. "^\^" matches that one.
replacements:
  - source: {name: harvest-proxy-sidecar, fieldPath: 'template.metadata.labels.harvest-proxy'}
    targets:
      - &apps
        select: {group: apps, labelSelector: harvest-proxy=sidecar}
        options: {create: true}
        fieldPaths: ['spec.template.metadata.labels.harvest-proxy']
      - &job
        select: {kind: Job, labelSelector: harvest-proxy=sidecar}
        options: {create: true}
        fieldPaths: ['spec.template.metadata.labels.harvest-proxy']
      - &cronJob
        select: {kind: CronJob, labelSelector: harvest-proxy=sidecar}
        options: {create: true}
        fieldPaths: ['spec.jobTemplate.spec.template.metadata.labels.harvest-proxy']
  - source: {name: harvest-proxy-sidecar, fieldPath: 'template.spec.initContainers.[name=harvest-proxy]'}
    targets:
      - {<<: *apps, fieldPaths: ['spec.template.spec.initContainers.[name=^\W?harvest-proxy\W?$|^\^]']}
      - {<<: *job, fieldPaths: ['spec.template.spec.initContainers.[name=^\W?harvest-proxy\W?$|^\^]']}
      - {<<: *cronJob, fieldPaths: ['spec.jobTemplate.spec.template.spec.initContainers.[name=^\W?harvest-proxy\W?$|^\^]']}
  - source: {name: harvest-proxy-sidecar, fieldPath: 'template.spec.volumes.[name=harvest-proxy]'}
    targets:
      - {<<: *apps, fieldPaths: ['spec.template.spec.volumes.[name=^\W?harvest-proxy\W?$|^\^]']}
      - {<<: *job, fieldPaths: ['spec.template.spec.volumes.[name=^\W?harvest-proxy\W?$|^\^]']}
      - {<<: *cronJob, fieldPaths: ['spec.jobTemplate.spec.template.spec.volumes.[name=^\W?harvest-proxy\W?$|^\^]']}
  - source: {name: harvest-proxy-sidecar, fieldPath: 'template.spec.containers.0.env.0'}
    targets:
      - {<<: *apps, fieldPaths: ['spec.template.spec.containers.*.env.[name=^\W?HARVEST_BASE_URL\W?$|^\^]']}
      - {<<: *job, fieldPaths: ['spec.template.spec.containers.*.env.[name=^\W?HARVEST_BASE_URL\W?$|^\^]']}
      - {<<: *cronJob, fieldPaths: ['spec.jobTemplate.spec.template.spec.containers.*.env.[name=^\W?HARVEST_BASE_URL\W?$|^\^]']}
