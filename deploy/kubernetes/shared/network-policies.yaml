apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: harvest-proxy-redis
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: harvest-proxy-redis}
  # It has no egress rule, so Redis can call nothing.
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchExpressions:
              - {key: harvest-proxy, operator: Exists}
      ports:
        - port: 6379
---
# Change the two namespaces to those of your ingress controller and your Prometheus.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: harvest-proxy
spec:
  podSelector:
    matchLabels: {harvest-proxy: standalone}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: ingress}
      ports:
        - port: 7482
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
        - podSelector:
            matchLabels: {harvest-proxy-admin: client}
      ports:
        - port: 7481
