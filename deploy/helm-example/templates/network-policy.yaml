# A policy covers the whole pod, so it must list the application's ports too.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: timesheets
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: timesheets}
  policyTypes: [Ingress]
  ingress:
    # 4143 is Linkerd's port, and 15008 is that of Istio's ambient mode. Under a mesh,
    # they lead to the sidecar's metrics too. See docs/meshes.md.
    - ports: [{port: 8080}, {port: 4143}, {port: 15008}]
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports: [{port: 7481}, {port: 4143}, {port: 15008}]
    # Under Istio's ambient mode, the kubelet's probes come from these addresses.
    - from:
        - ipBlock: {cidr: 169.254.7.127/32}
        - ipBlock: {cidr: "fd16:9254:7127:1337:ffff:ffff:ffff:ffff/128"}
      ports: [{port: 7481}]
