# What the component copies into each workload. It is not itself deployed.
apiVersion: v1
kind: PodTemplate
metadata:
  name: harvest-proxy-forwarder
  annotations:
    config.kubernetes.io/local-config: "true"
template:
  metadata:
    labels:
      harvest-proxy: forwarder
  spec:
    containers:
      - name: application
        env:
          - name: HARVEST_BASE_URL
            value: http://127.0.0.1:7480/v2
    initContainers:
      - name: harvest-proxy
        image: harvest-proxy
        restartPolicy: Always
        env:
          - name: PROXY_DEFAULT_USER
            valueFrom:
              fieldRef:
                fieldPath: metadata.annotations['harvest-proxy/user']
          # The second part of this host is the gateway's namespace.
          - {name: PROXY_GATEWAY_URL, value: "http://harvest-proxy-gateway.harvest-proxy.svc:7483"}
          - {name: PROXY_GATEWAY_TOKEN_FILE, value: /run/secrets/harvest-proxy/token}
          # Without this, Go sizes itself for the whole node.
          - {name: GOMAXPROCS, value: "2"}
        ports:
          - name: harvest-ops
            containerPort: 7481
        lifecycle:
          # This holds the application back until the proxy listens.
          postStart:
            exec: {command: [harvest-proxy, healthcheck, --wait, 30s]}
        readinessProbe:
          httpGet: {path: /readyz, port: harvest-ops}
          timeoutSeconds: 3
        livenessProbe:
          httpGet: {path: /healthz, port: harvest-ops}
          timeoutSeconds: 5
          failureThreshold: 6
        resources:
          requests: {cpu: 50m, memory: 32Mi}
          limits: {memory: 256Mi}
        securityContext:
          runAsNonRoot: true
          runAsUser: 65532
          runAsGroup: 65532
          readOnlyRootFilesystem: true
          allowPrivilegeEscalation: false
          capabilities: {drop: [ALL]}
          seccompProfile: {type: RuntimeDefault}
        volumeMounts:
          - name: harvest-proxy
            mountPath: /run/secrets/harvest-proxy
            readOnly: true
    volumes:
      - name: harvest-proxy
        projected:
          sources:
            - serviceAccountToken: {audience: harvest-proxy, expirationSeconds: 3600, path: token}
            - downwardAPI:
                items:
                  - path: ca.crt
                    fieldRef:
                      fieldPath: metadata.annotations['harvest-proxy/gateway-ca']
