# A mesh delivers a connection to its own port: 4143 under Linkerd, and 15008 under Istio's
# ambient mode. Each rule admits those from the same peers. See docs/meshes.md.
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
      ports: [{port: 6379}, {port: 4143}, {port: 15008}]
    # Under Istio's ambient mode, the kubelet's probes come from these addresses.
    - from:
        - ipBlock: {cidr: 169.254.7.127/32}
        - ipBlock: {cidr: "fd16:9254:7127:1337:ffff:ffff:ffff:ffff/128"}
      ports: [{port: 6379}]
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
      ports: [{port: 7482}, {port: 4143}, {port: 15008}]
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
        - podSelector:
            matchLabels: {harvest-proxy-admin: client}
      ports: [{port: 7481}, {port: 4143}, {port: 15008}]
    # Under Istio's ambient mode, the kubelet's probes come from these addresses.
    - from:
        - ipBlock: {cidr: 169.254.7.127/32}
        - ipBlock: {cidr: "fd16:9254:7127:1337:ffff:ffff:ffff:ffff/128"}
      ports: [{port: 7481}]
---
# A mesh's sidecar must reach its control plane. These two policies select Redis
# only by a label that the mesh adds together with that sidecar.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: harvest-proxy-redis-linkerd
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: harvest-proxy-redis}
    matchExpressions:
      - {key: linkerd.io/control-plane-ns, operator: Exists}
  policyTypes: [Egress]
  egress:
    - to:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: linkerd}
          podSelector:
            matchExpressions:
              - {key: linkerd.io/control-plane-component, operator: Exists}
      ports: [{port: 8080}, {port: 8086}, {port: 8090}]
    - to:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: kube-system}
          podSelector:
            matchLabels: {k8s-app: kube-dns}
      ports: [{port: 53, protocol: UDP}, {port: 53}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: harvest-proxy-redis-istio
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: harvest-proxy-redis}
    matchExpressions:
      - {key: security.istio.io/tlsMode, operator: Exists}
  policyTypes: [Egress]
  egress:
    - to:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: istio-system}
          podSelector:
            matchLabels: {app: istiod}
      ports: [{port: 15012}]
    - to:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: kube-system}
          podSelector:
            matchLabels: {k8s-app: kube-dns}
      ports: [{port: 53, protocol: UDP}, {port: 53}]
