# A service that acts for many users, and names each in an X-Harvest-User header.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: timesheets
  labels:
    harvest-proxy: sidecar
spec:
  replicas: 3
  selector:
    matchLabels: {app.kubernetes.io/name: timesheets}
  template:
    metadata:
      labels: {app.kubernetes.io/name: timesheets}
    spec:
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: timesheets
          image: registry.example/timesheets:1.0.0
          env:
            - name: PORT
              value: "8080"
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
