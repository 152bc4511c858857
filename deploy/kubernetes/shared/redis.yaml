apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: harvest-proxy-redis
spec:
  serviceName: harvest-proxy-redis
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: harvest-proxy-redis}
  template:
    metadata:
      labels: {app.kubernetes.io/name: harvest-proxy-redis}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: redis
          image: redis:7.2
          # Redis is given the password's hash, so that no process list shows the password.
          command:
            - sh
            - -ec
            - |
              password=`cat /run/secrets/harvest-proxy/redis-password`
              [ -n "$password" ] || { echo "redis-password is empty" >&2; exit 2; }
              hash=`printf %s "$password" | sha256sum | cut -d' ' -f1`
              exec redis-server --user default on "#$hash" '~*' +@all "$@"
            - redis
          args:
            [--dir, /data, --appendonly, "yes", --appendfsync, always, --maxmemory, 192mb, --maxmemory-policy, noeviction]
          ports:
            - name: redis
              containerPort: 6379
          readinessProbe:
            tcpSocket: {port: redis}
            periodSeconds: 2
          # The limit is over twice maxmemory, since rewriting the append-only file forks the server.
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {memory: 512Mi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - name: data
              mountPath: /data
            - name: password
              mountPath: /run/secrets/harvest-proxy
              readOnly: true
      volumes:
        - name: password
          secret:
            secretName: harvest-proxy
            items:
              - {key: redis-password, path: redis-password}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: harvest-proxy-redis
spec:
  selector: {app.kubernetes.io/name: harvest-proxy-redis}
  ports:
    - name: redis
      port: 6379
