apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - network-policy.yaml
components:
  - ../../sidecar
images:
  - name: harvest-proxy
    newName: registry.example/harvest-proxy
    newTag: 1.0.0
