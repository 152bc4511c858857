{{- if include "harvest-proxy.installs" . }}
{{- /* Without GOMAXPROCS and GOMEMLIMIT, Go sizes itself for the whole node. */}}
{{- $settings := dict
  "HARVEST_USER_AGENT" ""
  "HARVEST_CLIENT_ID_FILE" "/run/secrets/harvest-proxy/client-id"
  "HARVEST_CLIENT_SECRET_FILE" "/run/secrets/harvest-proxy/client-secret"
  "PROXY_ENCRYPTION_KEYS_FILE" "/run/secrets/harvest-proxy/encryption-keys"
  "REDIS_PASSWORD_FILE" "/run/secrets/harvest-proxy/redis-password"
  "GOMAXPROCS" "2"
  "GOMEMLIMIT" "192MiB"
}}
{{- $ownRedis := or .Values.settings.REDIS_URL .Values.settings.REDIS_URL_FILE }}
{{- if and .Values.redis.enabled $ownRedis }}
{{- fail "The settings name a Redis of your own, so set redis.enabled to false." }}
{{- else if .Values.redis.enabled }}
{{- $_ := set $settings "REDIS_URL" "redis://harvest-proxy-redis:6379" }}
{{- else if not $ownRedis }}
{{- fail "redis.enabled is false, so set settings.REDIS_URL to your own Redis." }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "harvest-proxy.metadata" (list . "harvest-proxy") | nindent 2 }}
data:
  {{- range $name, $value := mergeOverwrite $settings .Values.settings }}
  {{ $name }}: {{ $value | quote }}
  {{- end }}
{{- end }}
