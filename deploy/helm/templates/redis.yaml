{{- if and (include "harvest-proxy.installs" .) .Values.redis.enabled }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "harvest-proxy.metadata" (list . "harvest-proxy-redis") | nindent 2 }}
spec:
  serviceName: harvest-proxy-redis
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: harvest-proxy-redis}
  template:
    metadata:
      labels: {app.kubernetes.io/name: harvest-proxy-redis}
      {{- with .Values.redis.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      automountServiceAccountToken: false
      {{- include "harvest-proxy.placement" .Values.redis | indent 6 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: redis
          image: {{ .Values.redis.image | quote }}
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
            [--dir, /data, --appendonly, "yes", --appendfsync, always, --maxmemory, {{ .Values.redis.maxmemory | quote }}, --maxmemory-policy, noeviction]
          ports:
            - name: redis
              containerPort: 6379
          readinessProbe:
            tcpSocket: {port: redis}
            periodSeconds: 2
          resources: {{ toJson .Values.redis.resources }}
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
            secretName: {{ .Values.existingSecret | quote }}
            items:
              - {key: redis-password, path: redis-password}
  # The claim belongs to no release, so "helm uninstall" leaves it, and the next install finds it.
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.redis.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ .Values.redis.storage | quote }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "harvest-proxy.metadata" (list . "harvest-proxy-redis") | nindent 2 }}
spec:
  selector: {app.kubernetes.io/name: harvest-proxy-redis}
  ports:
    - name: redis
      port: 6379
{{- end }}
