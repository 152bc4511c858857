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
    - ports:
        - port: 8080
    - ports:
        - port: 7481
      from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
