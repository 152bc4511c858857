# Deployment, Job or Pod. It has the release's name.
kind: Deployment
replicas: 2

# These are merged into the pod's labels, its annotations, its spec and its container.
labels: {}
annotations: {}
spec: {}
container: {}
# If set, this is merged into a copy of the container, which becomes an init container after the sidecar.
initContainer: {}

# These are further arguments of the template "harvest-proxy.sidecar". With null, the pod gets no sidecar.
sidecar: {user: alice}
