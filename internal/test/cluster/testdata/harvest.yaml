apiVersion: v1
kind: Pod
metadata:
  name: harvest
  labels: {app.kubernetes.io/name: harvest}
spec:
  terminationGracePeriodSeconds: 0
  containers:
    - name: harvest
      image: registry.example/timesheets:1.0.0
      command: [testapp, harvest]
      args: []
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: Service
metadata:
  name: harvest
spec:
  selector: {app.kubernetes.io/name: harvest}
  ports:
    - {name: api, port: 8443}
    - {name: auth, port: 8444}
    - {name: control, port: 8080}
