# docs/helm.md explains the chart.

# No image is published, so build one and push it to your registry. This name is only an example.
image:
  repository: registry.example/harvest-proxy
  tag: 1.0.0
  # A digest, such as "sha256:…", takes the tag's place.
  digest: ""
  # Always, IfNotPresent or Never. Without one, Kubernetes chooses.
  pullPolicy: ""
  # The names of Secrets for pulling it.
  pullSecrets: []

# True leaves runAsUser, runAsGroup and fsGroup out of every pod and sidecar, as OpenShift requires.
platformAssignsIDs: false

# The Secret that you have made, with the keys client-id, client-secret, encryption-keys,
# redis-password and admin-token. The chart never makes, changes or deletes it.
existingSecret: harvest-proxy

# Whether to install anything. "auto" is true for a release of this chart, and false where
# another chart depends on this one, since that chart usually wants only the sidecar's template.
install: auto

# Where browsers reach the connect pages. Without it, they are off.
publicURL: ""

# The settings of every proxy, by their names in docs/reference.md. Harvest asks for a
# HARVEST_USER_AGENT with a name and a contact, such as "Acme timesheets (platform@example.com)".
# PROXY_LISTEN and PROXY_OPS_LISTEN are for a chart that depends on this one, and move only its own sidecars' ports.
settings: {}

# Lets pods in any namespace call through the standalone proxy, as their ServiceAccounts. See docs/gateway.md.
gateway:
  enabled: false
  # Nothing is allowed without a rule. Each has serviceAccount and users, and may have paths and readOnly.
  rules: []
  # A Secret with tls.crt and tls.key, for the name harvest-proxy-gateway.NAMESPACE.svc. Without it, there is no TLS.
  tlsSecret: ""
  # The PEM certificate of the private CA that forwarding sidecars trust for the gateway.
  ca: ""

# Adds a forwarding sidecar to each pod that has the label "harvest-proxy: inject". It needs the gateway.
injection:
  enabled: false

standalone:
  # With the gateway, 1 counts as 2.
  replicas: 1
  # Settings of the standalone proxy alone, such as the webhook's.
  settings: {}
  # PROXY_DRAIN_DELAY's 5 s, PROXY_SHUTDOWN_TIMEOUT's 45 s, and some to spare. With the gateway, at least 60.
  terminationGracePeriodSeconds: 60
  # The limit leaves room for commands run through kubectl exec, such as a large import.
  resources:
    requests: {cpu: 50m, memory: 32Mi}
    limits: {memory: 384Mi}
  podAnnotations: {}
  # Further labels. Those by which the chart selects its pods are refused.
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  # Select these pods with the label "harvest-proxy: standalone".
  topologySpreadConstraints: []
  priorityClassName: ""
  # An existing service account. Its token is mounted only for the gateway.
  serviceAccountName: ""
  # These are merged over the contexts in docs/helm.md, and a null removes a field.
  podSecurityContext: {}
  securityContext: {}

# For the template "harvest-proxy.sidecar", and for injection.
sidecar:
  # docs/performance.md has the measurements behind these figures.
  resources:
    requests: {cpu: 50m, memory: 32Mi}
    limits: {memory: 256Mi}
  # Further keys of the Secret to mount in /run/secrets/harvest-proxy, such as Redis's CA.
  extraSecretKeys: []
  # This is merged over the context in docs/helm.md, and a null removes a field.
  securityContext: {}

redis:
  # To use your own Redis, turn this off and set settings.REDIS_URL.
  enabled: true
  # The name may end in a digest. The pull policy and the Secrets are as for the proxy's image.
  image: redis:7.2
  pullPolicy: ""
  pullSecrets: []
  # Room for 100,000 grants.
  maxmemory: 192mb
  # The limit is over twice maxmemory, since rewriting the append-only file forks the server.
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 512Mi}
  # Kubernetes refuses a change to these two after the install.
  storage: 1Gi
  storageClass: ""
  podAnnotations: {}
  # Further labels. Those by which the chart selects its pods are refused.
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  # Select this pod with the label "app.kubernetes.io/name: harvest-proxy-redis".
  topologySpreadConstraints: []
  priorityClassName: ""
  # An existing service account. Its token is not mounted.
  serviceAccountName: ""
  # These are merged over the contexts in docs/helm.md, and a null removes a field.
  podSecurityContext: {}
  securityContext: {}

# Who may reach the standalone proxy and Redis. The policies admit a mesh: see docs/meshes.md.
networkPolicy:
  enabled: true
  # The ingress controller's namespace, which may reach the connect pages.
  ingressNamespace: ingress
  # Prometheus's namespace, which may reach the operations port.
  monitoringNamespace: monitoring
  # Further namespaces that may reach the operations port, such as that of the console's ingress controller.
  operationsNamespaces: []
  # Where a mesh's control plane runs. These count only while the Redis pod has that mesh's sidecar.
  linkerdNamespace: linkerd
  istioNamespace: istio-system

ingress:
  # Routes publicURL to the connect pages.
  connect:
    enabled: false
    className: ""
    annotations: {}
    tlsSecret: ""
  # Routes /console on this host, and no other path, to the operations port. Use an internal controller.
  console:
    enabled: false
    host: ""
    className: ""
    annotations: {}
    tlsSecret: ""

# For a cluster that runs the Prometheus operator.
monitoring:
  # Whether to add a PodMonitor, which covers only this namespace. With the gateway, a second one
  # covers the forwarding sidecars of every namespace.
  podMonitor: false
  # Whether to add the alerts. They cover every namespace, so turn them on in one release only.
  rules: false
  # The labels by which your Prometheus selects both.
  labels: {}
