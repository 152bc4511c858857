{{- /* A value as the proxy should read it. Helm reads a file's numbers as floats, and would write 2000000 as 2e+06. */}}
{{- define "harvest-proxy.text" -}}
{{- if kindIs "float64" . }}
{{- toJson . }}
{{- else }}
{{- toString . }}
{{- end }}
{{- end }}

{{- /* A dict of settings as JSON, with each value as text. A null is left out, as Helm itself sometimes does. */}}
{{- define "harvest-proxy.settings" -}}
{{- $settings := dict }}
{{- range $name, $value := . }}
{{- $given := not (kindIs "invalid" $value) }}
{{- if and $given (eq $name "REDIS_KEY_PREFIX") }}
{{- /* Grants are stored under the prefix as Helm writes it, even if that is 2e+06. */}}
{{- $_ := set $settings $name (toString $value) }}
{{- else if $given }}
{{- $_ := set $settings $name (include "harvest-proxy.text" $value) }}
{{- end }}
{{- end }}
{{- toJson $settings }}
{{- end }}

{{- /* The data of the ConfigMap that every proxy in the namespace reads, as JSON. */}}
{{- define "harvest-proxy.sharedSettings" -}}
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
{{- $settings = mergeOverwrite $settings (include "harvest-proxy.settings" .Values.settings | fromJson) }}
{{- $ownRedis := or $settings.REDIS_URL $settings.REDIS_URL_FILE }}
{{- if and .Values.redis.enabled $ownRedis }}
{{- fail "The settings name a Redis of your own, so set redis.enabled to false." }}
{{- else if .Values.redis.enabled }}
{{- $_ := set $settings "REDIS_URL" "redis://harvest-proxy-redis:6379" }}
{{- else if not $ownRedis }}
{{- fail "redis.enabled is false, so set settings.REDIS_URL to your own Redis." }}
{{- end }}
{{- /* A sidecar that another chart rendered would listen where its probes and its application do not call. */}}
{{- omit $settings "PROXY_LISTEN" "PROXY_OPS_LISTEN" | toJson }}
{{- end }}

{{- /* The keys of the Secret that a sidecar mounts, as a JSON list. Only the standalone proxy has the admin token. */}}
{{- define "harvest-proxy.sidecarSecretKeys" -}}
{{- $keys := list "client-id" "client-secret" "encryption-keys" "redis-password" }}
{{- concat $keys (.Values.sidecar.extraSecretKeys | default list) | uniq | toJson }}
{{- end }}

{{- /* The longest that a proxy takes to stop after SIGTERM, in whole seconds. It takes a dict of its settings, as text. */}}
{{- define "harvest-proxy.shutdownSeconds" -}}
{{- /* Helm can read a duration only by adding it to a date. */}}
{{- $start := toDate "2006-01-02" "2000-01-01" }}
{{- $end := $start | dateModify (get . "PROXY_DRAIN_DELAY" | trim | default "0s") }}
{{- $end = $end | dateModify (get . "PROXY_SHUTDOWN_TIMEOUT" | trim | default "45s") }}
{{- sub (unixEpoch $end) (unixEpoch $start) }}
{{- end }}
