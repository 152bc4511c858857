{{- if and (include "harvest-proxy.installs" .) .Values.redis.enabled }}
{{- $labels := dict "app.kubernetes.io/name" "harvest-proxy-redis" }}
{{- $ids := dict "runAsUser" 999 "runAsGroup" 999 "fsGroup" 999 }}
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
      labels: {{ include "harvest-proxy.podLabels" (list "redis.podLabels" .Values.redis.podLabels $labels) }}
      {{- with .Values.redis.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      automountServiceAccountToken: false
      {{- include "harvest-proxy.pullSecrets" .Values.redis.pullSecrets | indent 6 }}
      {{- include "harvest-proxy.placement" .Values.redis | indent 6 }}
      securityContext: {{ include "harvest-proxy.podSecurityContext" (list . $ids .Values.redis.podSecurityContext) }}
      containers:
        - name: redis
          image: {{ .Values.redis.image | quote }}
          {{- with .Values.redis.pullPolicy }}
          imagePullPolicy: {{ . }}
          {{- end }}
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
          securityContext: {{ include "harvest-proxy.containerSecurityContext" (list . .Values.redis.securityContext) }}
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
