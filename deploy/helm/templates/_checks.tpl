{{- /*
Refuses settings that each have the right form, but with which no proxy starts. It takes a list
of the value's name, for messages, and a dict of all the settings that a proxy would get, as text.
*/}}
{{- define "harvest-proxy.checkCombinations" -}}
{{- $value := index . 0 }}
{{- $settings := index . 1 }}
{{- $faults := list }}

{{- if and $settings.HARVEST_SUBDOMAIN (ne (get $settings "HARVEST_API_VERSION" | trim) "v1") }}
{{- $faults = append $faults "HARVEST_SUBDOMAIN works only with HARVEST_API_VERSION v1." }}
{{- end }}
{{- if and $settings.HARVEST_CLIENT_SECRET_FILE (not $settings.HARVEST_CLIENT_ID_FILE) }}
{{- $faults = append $faults "HARVEST_CLIENT_SECRET_FILE needs HARVEST_CLIENT_ID_FILE." }}
{{- end }}
{{- range $name := list "REDIS_URL" "PROXY_WEBHOOK_URL" }}
{{- if and (get $settings $name) (get $settings (print $name "_FILE")) }}
{{- $faults = append $faults (printf "%s and %s_FILE cannot both be set." $name $name) }}
{{- end }}
{{- end }}

{{- if ne (empty $settings.REDIS_CERT_FILE) (empty $settings.REDIS_KEY_FILE) }}
{{- $faults = append $faults "REDIS_CERT_FILE and REDIS_KEY_FILE need each other." }}
{{- end }}
{{- with get $settings "REDIS_URL" | trim | lower }}
{{- $mode := get $settings "REDIS_MODE" | trim | default "standalone" }}
{{- $namesMaster := regexMatch "[?&]master_name=" . }}
{{- if and (or $settings.REDIS_CA_FILE $settings.REDIS_CERT_FILE) (not (contains "rediss:" .)) }}
{{- $faults = append $faults "REDIS_CA_FILE and REDIS_CERT_FILE need a REDIS_URL that starts with rediss://." }}
{{- end }}
{{- if and (eq $mode "sentinel") (not $namesMaster) }}
{{- $faults = append $faults "REDIS_MODE sentinel needs a REDIS_URL with master_name." }}
{{- end }}
{{- if and (ne $mode "sentinel") $namesMaster }}
{{- $faults = append $faults "A REDIS_URL with master_name needs REDIS_MODE sentinel." }}
{{- end }}
{{- if and (eq $mode "standalone") (regexMatch "[?&]addr=" .) }}
{{- $faults = append $faults "A REDIS_URL with addr needs REDIS_MODE sentinel or cluster." }}
{{- end }}
{{- end }}

{{- if $faults }}
{{- fail (printf "No proxy could start with %s. %s" $value (join " " $faults)) }}
{{- end }}
{{- end }}

{{- /* Refuses shared settings with which no sidecar starts. It takes a list of the context and the settings. */}}
{{- define "harvest-proxy.checkSharedSettings" -}}
{{- $context := index . 0 }}
{{- $settings := index . 1 }}
{{- include "harvest-proxy.checkCombinations" (list "settings" $settings) }}
{{- $keys := include "harvest-proxy.sidecarSecretKeys" $context | fromJsonArray }}

{{- /* Redis's files are not checked, since every chart that adds the sidecar is meant to mount those itself. */}}
{{- range $name := list "PROXY_ADMIN_TOKEN_FILE" "PROXY_WEBHOOK_SECRET_FILE" "PROXY_WEBHOOK_URL_FILE" }}
{{- $path := get $settings $name | trim }}
{{- $key := trimPrefix "/run/secrets/harvest-proxy/" $path }}
{{- if and (ne $key $path) (not (has $key $keys)) }}
{{- $fault := printf "No sidecar could start with settings.%s, because sidecars do not mount the key %q." $name $key }}
{{- fail (print $fault " Move it to standalone.settings, or list the key in sidecar.extraSecretKeys of every chart.") }}
{{- end }}
{{- end }}

{{- if and (or $settings.PROXY_WEBHOOK_URL $settings.PROXY_WEBHOOK_URL_FILE) (not $settings.PROXY_WEBHOOK_SECRET_FILE) }}
{{- fail "No sidecar could start with a webhook that has no PROXY_WEBHOOK_SECRET_FILE. Set both in standalone.settings." }}
{{- end }}

{{- /* Only /dev/shm can be written to in every container. */}}
{{- if and $settings.PROXY_CA_DIR (not (hasPrefix "/dev/shm" $settings.PROXY_CA_DIR)) }}
{{- fail "No proxy could write to settings.PROXY_CA_DIR. Give the sidecar's template the argument \"httpsProxy\" instead." }}
{{- end }}
{{- end }}

{{- /* Refuses what the standalone proxy cannot use. It takes a dict of all the settings that it would get, as text. */}}
{{- define "harvest-proxy.checkStandaloneSettings" -}}
{{- include "harvest-proxy.checkCombinations" (list "standalone.settings" .) }}
{{- if and (or .PROXY_WEBHOOK_URL .PROXY_WEBHOOK_URL_FILE) (not .PROXY_WEBHOOK_SECRET_FILE) }}
{{- fail "The webhook needs standalone.settings.PROXY_WEBHOOK_SECRET_FILE." }}
{{- end }}
{{- if or .PROXY_LISTEN .PROXY_OPS_LISTEN }}
{{- fail "The standalone proxy's ports are fixed. Take PROXY_LISTEN and PROXY_OPS_LISTEN out of standalone.settings." }}
{{- end }}
{{- end }}
