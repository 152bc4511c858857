# What the component copies into each workload. It is not itself deployed.
apiVersion: v1
kind: PodTemplate
metadata:
  name: harvest-proxy-sidecar
  annotations:
    config.kubernetes.io/local-config: "true"
template:
  metadata:
    labels:
      harvest-proxy: sidecar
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
        envFrom:
          - configMapRef:
              name: harvest-proxy
        env:
          - name: PROXY_DEFAULT_USER
            valueFrom:
              fieldRef:
                fieldPath: metadata.annotations['harvest-proxy/user']
          # This makes a workload's replicas share the rate limit as one caller.
          - name: PROXY_CALLER
            valueFrom:
              fieldRef:
                fieldPath: metadata.labels['app.kubernetes.io/name']
        ports:
          - name: harvest-ops
            containerPort: 7481
        lifecycle:
          # This holds the application back until the proxy listens.
          postStart:
            exec: {command: [harvest-proxy, healthcheck, --wait, 30s]}
          # After this the proxy starts no refresh, which the end of the grace period could cut off.
          preStop:
            exec: {command: [harvest-proxy, prestop]}
        readinessProbe:
          httpGet: {path: /readyz, port: harvest-ops}
          timeoutSeconds: 3
        # This probe is slow to fail, because a restart can lose a grant that is still unsaved.
        livenessProbe:
          httpGet: {path: /healthz, port: harvest-ops}
          timeoutSeconds: 5
          failureThreshold: 6
        # docs/performance.md has the measurements behind these figures.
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
        secret:
          secretName: harvest-proxy
          # The admin token is left out. Only the standalone proxy has it.
          items:
            - {key: client-id, path: client-id}
            - {key: client-secret, path: client-secret}
            - {key: encryption-keys, path: encryption-keys}
            - {key: redis-password, path: redis-password}
