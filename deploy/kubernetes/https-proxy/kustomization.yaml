# Makes the sidecar the HTTPS_PROXY of each workload that has it. List this after the component "sidecar" or "forwarder".
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - template.yaml
# ../sidecar/kustomization.yaml explains the three targets, and the form of the names.
replacements:
  - source: {name: harvest-proxy-https, fieldPath: 'template.spec.volumes.0'}
    targets:
      - &apps
        select: {group: apps, labelSelector: harvest-proxy=sidecar}
        options: {create: true}
        fieldPaths: ['spec.template.spec.volumes.[name=^\W?harvest-proxy-ca\W?$|^\^]']
      - &job
        select: {kind: Job, labelSelector: harvest-proxy=sidecar}
        options: {create: true}
        fieldPaths: ['spec.template.spec.volumes.[name=^\W?harvest-proxy-ca\W?$|^\^]']
      - &cronJob
        select: {kind: CronJob, labelSelector: harvest-proxy=sidecar}
        options: {create: true}
        fieldPaths: ['spec.jobTemplate.spec.template.spec.volumes.[name=^\W?harvest-proxy-ca\W?$|^\^]']
  - source: {name: harvest-proxy-https, fieldPath: 'template.spec.initContainers.0.env.0'}
    targets:
      - {<<: *apps, fieldPaths: ['spec.template.spec.initContainers.[name=^\W?harvest-proxy\W?$|^\^].env.[name=PROXY_CA_DIR]']}
      - {<<: *job, fieldPaths: ['spec.template.spec.initContainers.[name=^\W?harvest-proxy\W?$|^\^].env.[name=PROXY_CA_DIR]']}
      - {<<: *cronJob, fieldPaths: ['spec.jobTemplate.spec.template.spec.initContainers.[name=^\W?harvest-proxy\W?$|^\^].env.[name=PROXY_CA_DIR]']}
  - source: {name: harvest-proxy-https, fieldPath: 'template.spec.initContainers.0.volumeMounts.0'}
    targets:
      - {<<: *apps, fieldPaths: ['spec.template.spec.initContainers.[name=^\W?harvest-proxy\W?$|^\^].volumeMounts.[name=harvest-proxy-ca]']}
      - {<<: *job, fieldPaths: ['spec.template.spec.initContainers.[name=^\W?harvest-proxy\W?$|^\^].volumeMounts.[name=harvest-proxy-ca]']}
      - {<<: *cronJob, fieldPaths: ['spec.jobTemplate.spec.template.spec.initContainers.[name=^\W?harvest-proxy\W?$|^\^].volumeMounts.[name=harvest-proxy-ca]']}
  - source: {name: harvest-proxy-https, fieldPath: 'template.spec.containers.0.volumeMounts.0'}
    targets:
      - {<<: *apps, fieldPaths: ['spec.template.spec.containers.*.volumeMounts.[name=^\W?harvest-proxy-ca\W?$|^\^]']}
      - {<<: *job, fieldPaths: ['spec.template.spec.containers.*.volumeMounts.[name=^\W?harvest-proxy-ca\W?$|^\^]']}
      - {<<: *cronJob, fieldPaths: ['spec.jobTemplate.spec.template.spec.containers.*.volumeMounts.[name=^\W?harvest-proxy-ca\W?$|^\^]']}
  - source: {name: harvest-proxy-https, fieldPath: 'template.spec.containers.0.env.[name=HTTPS_PROXY]'}
    targets:
      - {<<: *apps, fieldPaths: ['spec.template.spec.containers.*.env.[name=^\W?HTTPS_PROXY\W?$|^\^]']}
      - {<<: *job, fieldPaths: ['spec.template.spec.containers.*.env.[name=^\W?HTTPS_PROXY\W?$|^\^]']}
      - {<<: *cronJob, fieldPaths: ['spec.jobTemplate.spec.template.spec.containers.*.env.[name=^\W?HTTPS_PROXY\W?$|^\^]']}
  - source: {name: harvest-proxy-https, fieldPath: 'template.spec.containers.0.env.[name=https_proxy]'}
    targets:
      - {<<: *apps, fieldPaths: ['spec.template.spec.containers.*.env.[name=^\W?https_proxy\W?$|^\^]']}
      - {<<: *job, fieldPaths: ['spec.template.spec.containers.*.env.[name=^\W?https_proxy\W?$|^\^]']}
      - {<<: *cronJob, fieldPaths: ['spec.jobTemplate.spec.template.spec.containers.*.env.[name=^\W?https_proxy\W?$|^\^]']}
  - source: {name: harvest-proxy-https, fieldPath: 'template.spec.containers.0.env.[name=NODE_USE_ENV_PROXY]'}
    targets:
      - {<<: *apps, fieldPaths: ['spec.template.spec.containers.*.env.[name=^\W?NODE_USE_ENV_PROXY\W?$|^\^]']}
      - {<<: *job, fieldPaths: ['spec.template.spec.containers.*.env.[name=^\W?NODE_USE_ENV_PROXY\W?$|^\^]']}
      - {<<: *cronJob, fieldPaths: ['spec.jobTemplate.spec.template.spec.containers.*.env.[name=^\W?NODE_USE_ENV_PROXY\W?$|^\^]']}
  - source: {name: harvest-proxy-https, fieldPath: 'template.spec.containers.0.env.[name=NODE_EXTRA_CA_CERTS]'}
    targets:
      - {<<: *apps, fieldPaths: ['spec.template.spec.containers.*.env.[name=^\W?NODE_EXTRA_CA_CERTS\W?$|^\^]']}
      - {<<: *job, fieldPaths: ['spec.template.spec.containers.*.env.[name=^\W?NODE_EXTRA_CA_CERTS\W?$|^\^]']}
      - {<<: *cronJob, fieldPaths: ['spec.jobTemplate.spec.template.spec.containers.*.env.[name=^\W?NODE_EXTRA_CA_CERTS\W?$|^\^]']}
  - source: {name: harvest-proxy-https, fieldPath: 'template.spec.containers.0.env.[name=SSL_CERT_FILE]'}
    targets:
      - {<<: *apps, fieldPaths: ['spec.template.spec.containers.*.env.[name=^\W?SSL_CERT_FILE\W?$|^\^]']}
      - {<<: *job, fieldPaths: ['spec.template.spec.containers.*.env.[name=^\W?SSL_CERT_FILE\W?$|^\^]']}
      - {<<: *cronJob, fieldPaths: ['spec.jobTemplate.spec.template.spec.containers.*.env.[name=^\W?SSL_CERT_FILE\W?$|^\^]']}
  - source: {name: harvest-proxy-https, fieldPath: 'template.spec.containers.0.env.[name=CURL_CA_BUNDLE]'}
    targets:
      - {<<: *apps, fieldPaths: ['spec.template.spec.containers.*.env.[name=^\W?CURL_CA_BUNDLE\W?$|^\^]']}
      - {<<: *job, fieldPaths: ['spec.template.spec.containers.*.env.[name=^\W?CURL_CA_BUNDLE\W?$|^\^]']}
      - {<<: *cronJob, fieldPaths: ['spec.jobTemplate.spec.template.spec.containers.*.env.[name=^\W?CURL_CA_BUNDLE\W?$|^\^]']}
  - source: {name: harvest-proxy-https, fieldPath: 'template.spec.containers.0.env.[name=REQUESTS_CA_BUNDLE]'}
    targets:
      - {<<: *apps, fieldPaths: ['spec.template.spec.containers.*.env.[name=^\W?REQUESTS_CA_BUNDLE\W?$|^\^]']}
      - {<<: *job, fieldPaths: ['spec.template.spec.containers.*.env.[name=^\W?REQUESTS_CA_BUNDLE\W?$|^\^]']}
      - {<<: *cronJob, fieldPaths: ['spec.jobTemplate.spec.template.spec.containers.*.env.[name=^\W?REQUESTS_CA_BUNDLE\W?$|^\^]']}
