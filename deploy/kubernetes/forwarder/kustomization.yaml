# Use this in place of the component "sidecar", for a sidecar that forwards to a gateway. It too
# acts on each workload that has the label "harvest-proxy: sidecar". See docs/gateway.md.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - template.yaml
# ../sidecar/kustomization.yaml explains the three targets, and the form of the names.
replacements:
  - source: {name: harvest-proxy-forwarder, fieldPath: 'template.metadata.labels.harvest-proxy'}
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
  - source: {name: harvest-proxy-forwarder, fieldPath: 'template.spec.initContainers.[name=harvest-proxy]'}
    targets:
      - {<<: *apps, fieldPaths: ['spec.template.spec.initContainers.[name=^\W?harvest-proxy\W?$|^\^]']}
      - {<<: *job, fieldPaths: ['spec.template.spec.initContainers.[name=^\W?harvest-proxy\W?$|^\^]']}
      - {<<: *cronJob, fieldPaths: ['spec.jobTemplate.spec.template.spec.initContainers.[name=^\W?harvest-proxy\W?$|^\^]']}
  - source: {name: harvest-proxy-forwarder, fieldPath: 'template.spec.volumes.[name=harvest-proxy]'}
    targets:
      - {<<: *apps, fieldPaths: ['spec.template.spec.volumes.[name=^\W?harvest-proxy\W?$|^\^]']}
      - {<<: *job, fieldPaths: ['spec.template.spec.volumes.[name=^\W?harvest-proxy\W?$|^\^]']}
      - {<<: *cronJob, fieldPaths: ['spec.jobTemplate.spec.template.spec.volumes.[name=^\W?harvest-proxy\W?$|^\^]']}
  - source: {name: harvest-proxy-forwarder, fieldPath: 'template.spec.containers.0.env.0'}
    targets:
      - {<<: *apps, fieldPaths: ['spec.template.spec.containers.*.env.[name=^\W?HARVEST_BASE_URL\W?$|^\^]']}
      - {<<: *job, fieldPaths: ['spec.template.spec.containers.*.env.[name=^\W?HARVEST_BASE_URL\W?$|^\^]']}
      - {<<: *cronJob, fieldPaths: ['spec.jobTemplate.spec.template.spec.containers.*.env.[name=^\W?HARVEST_BASE_URL\W?$|^\^]']}
