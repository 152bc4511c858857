# Serves the connect pages and the admin API, and keeps the sweep going while no
# application pod runs. Its proxy port stays on loopback, where nothing calls it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: harvest-proxy
spec:
  replicas: 1
  selector:
    matchLabels: {harvest-proxy: standalone}
  template:
    metadata:
      labels: {harvest-proxy: standalone}
    spec:
      automountServiceAccountToken: false
      # PROXY_DRAIN_DELAY, PROXY_SHUTDOWN_TIMEOUT's 45 s, and some to spare.
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: harvest-proxy
          image: harvest-proxy
          envFrom:
            - configMapRef:
                name: harvest-proxy
          env:
            - name: PROXY_PUBLIC_URL
              value: https://harvest-connect.example
            - name: PROXY_ADMIN_TOKEN_FILE
              value: /run/secrets/harvest-proxy/admin-token
            # Time for the Service to stop sending browsers here.
            - name: PROXY_DRAIN_DELAY
              value: 5s
          ports:
            - name: harvest-ops
              containerPort: 7481
            - name: connect
              containerPort: 7482
          startupProbe:
            httpGet: {path: /readyz, port: harvest-ops}
            periodSeconds: 1
            failureThreshold: 30
          readinessProbe:
            httpGet: {path: /readyz, port: harvest-ops}
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: harvest-ops}
            timeoutSeconds: 5
            failureThreshold: 6
          # The limit leaves room for commands run through kubectl exec, such as a large import.
          resources:
            requests: {cpu: 50m, memory: 32Mi}
            limits: {memory: 384Mi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - name: secrets
              mountPath: /run/secrets/harvest-proxy
              readOnly: true
      volumes:
        - name: secrets
          secret:
            secretName: harvest-proxy
---
# Point your Ingress or Gateway for PROXY_PUBLIC_URL at this.
apiVersion: v1
kind: Service
metadata:
  name: harvest-proxy-connect
spec:
  selector: {harvest-proxy: standalone}
  ports:
    - name: http
      port: 80
      targetPort: connect
---
# The admin API, for the pods that network-policies.yaml lets in.
apiVersion: v1
kind: Service
metadata:
  name: harvest-proxy-admin
spec:
  selector: {harvest-proxy: standalone}
  ports:
    - name: http
      port: 80
      targetPort: harvest-ops
