apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: harvest-proxy
spec:
  selector:
    matchExpressions:
      - {key: harvest-proxy, operator: Exists}
  podMetricsEndpoints:
    - port: harvest-ops
      path: /metrics
      interval: 30s
