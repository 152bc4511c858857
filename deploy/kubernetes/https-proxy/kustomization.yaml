# Makes the sidecar the HTTPS_PROXY of each workload that has it. List this after the component "sidecar".
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - template.yaml
replacements:
  - source: {name: harvest-proxy-https, fieldPath: "template.spec.containers.0.env.[name=HTTPS_PROXY]"}
    targets:
      - {select: {kind: Deployment|StatefulSet|DaemonSet|Job, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.template.spec.containers.*.env.[name=HTTPS_PROXY]"]}
      - {select: {kind: CronJob, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.jobTemplate.spec.template.spec.containers.*.env.[name=HTTPS_PROXY]"]}
  - source: {name: harvest-proxy-https, fieldPath: "template.spec.containers.0.env.[name=https_proxy]"}
    targets:
      - {select: {kind: Deployment|StatefulSet|DaemonSet|Job, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.template.spec.containers.*.env.[name=https_proxy]"]}
      - {select: {kind: CronJob, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.jobTemplate.spec.template.spec.containers.*.env.[name=https_proxy]"]}
  - source: {name: harvest-proxy-https, fieldPath: "template.spec.containers.0.env.[name=NODE_USE_ENV_PROXY]"}
    targets:
      - {select: {kind: Deployment|StatefulSet|DaemonSet|Job, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.template.spec.containers.*.env.[name=NODE_USE_ENV_PROXY]"]}
      - {select: {kind: CronJob, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.jobTemplate.spec.template.spec.containers.*.env.[name=NODE_USE_ENV_PROXY]"]}
  - source: {name: harvest-proxy-https, fieldPath: "template.spec.containers.0.env.[name=NODE_EXTRA_CA_CERTS]"}
    targets:
      - {select: {kind: Deployment|StatefulSet|DaemonSet|Job, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.template.spec.containers.*.env.[name=NODE_EXTRA_CA_CERTS]"]}
      - {select: {kind: CronJob, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.jobTemplate.spec.template.spec.containers.*.env.[name=NODE_EXTRA_CA_CERTS]"]}
  - source: {name: harvest-proxy-https, fieldPath: "template.spec.containers.0.env.[name=SSL_CERT_FILE]"}
    targets:
      - {select: {kind: Deployment|StatefulSet|DaemonSet|Job, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.template.spec.containers.*.env.[name=SSL_CERT_FILE]"]}
      - {select: {kind: CronJob, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.jobTemplate.spec.template.spec.containers.*.env.[name=SSL_CERT_FILE]"]}
  - source: {name: harvest-proxy-https, fieldPath: "template.spec.containers.0.env.[name=CURL_CA_BUNDLE]"}
    targets:
      - {select: {kind: Deployment|StatefulSet|DaemonSet|Job, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.template.spec.containers.*.env.[name=CURL_CA_BUNDLE]"]}
      - {select: {kind: CronJob, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.jobTemplate.spec.template.spec.containers.*.env.[name=CURL_CA_BUNDLE]"]}
  - source: {name: harvest-proxy-https, fieldPath: "template.spec.containers.0.env.[name=REQUESTS_CA_BUNDLE]"}
    targets:
      - {select: {kind: Deployment|StatefulSet|DaemonSet|Job, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.template.spec.containers.*.env.[name=REQUESTS_CA_BUNDLE]"]}
      - {select: {kind: CronJob, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.jobTemplate.spec.template.spec.containers.*.env.[name=REQUESTS_CA_BUNDLE]"]}
  - source: {name: harvest-proxy-https, fieldPath: "template.spec.containers.0.volumeMounts.0"}
    targets:
      - {select: {kind: Deployment|StatefulSet|DaemonSet|Job, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.template.spec.containers.*.volumeMounts.[name=harvest-proxy-ca]"]}
      - {select: {kind: CronJob, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.jobTemplate.spec.template.spec.containers.*.volumeMounts.[name=harvest-proxy-ca]"]}
  - source: {name: harvest-proxy-https, fieldPath: "template.spec.initContainers.0.env.0"}
    targets:
      - {select: {kind: Deployment|StatefulSet|DaemonSet|Job, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.template.spec.initContainers.[name=harvest-proxy].env.[name=PROXY_CA_DIR]"]}
      - {select: {kind: CronJob, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.jobTemplate.spec.template.spec.initContainers.[name=harvest-proxy].env.[name=PROXY_CA_DIR]"]}
  - source: {name: harvest-proxy-https, fieldPath: "template.spec.initContainers.0.volumeMounts.0"}
    targets:
      - {select: {kind: Deployment|StatefulSet|DaemonSet|Job, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.template.spec.initContainers.[name=harvest-proxy].volumeMounts.[name=harvest-proxy-ca]"]}
      - {select: {kind: CronJob, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.jobTemplate.spec.template.spec.initContainers.[name=harvest-proxy].volumeMounts.[name=harvest-proxy-ca]"]}
  - source: {name: harvest-proxy-https, fieldPath: "template.spec.volumes.0"}
    targets:
      - {select: {kind: Deployment|StatefulSet|DaemonSet|Job, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.template.spec.volumes.[name=harvest-proxy-ca]"]}
      - {select: {kind: CronJob, labelSelector: harvest-proxy=sidecar}, options: {create: true}, fieldPaths: ["spec.jobTemplate.spec.template.spec.volumes.[name=harvest-proxy-ca]"]}
