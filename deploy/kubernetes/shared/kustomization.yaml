# What a namespace needs once, however many workloads have the sidecar. The Secret
# is left out, so that applying this can never overwrite the encryption keys.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - settings.yaml
  - redis.yaml
  - standalone.yaml
  - network-policies.yaml
images:
  - name: harvest-proxy
    newName: registry.example/harvest-proxy
    newTag: 1.0.0
