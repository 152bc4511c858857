{{- /*
Takes a dict of a sidecar's settings, as text, and gives its ports as JSON: "proxy" and "ops" are
their numbers, and "url" is where the application calls. It refuses addresses that cannot work in a pod.
*/}}
{{- define "harvest-proxy.sidecar.ports" -}}
{{- $proxy := include "harvest-proxy.sidecar.address" (list "PROXY_LISTEN" .PROXY_LISTEN "localhost:7480") | fromJson }}
{{- $ops := include "harvest-proxy.sidecar.address" (list "PROXY_OPS_LISTEN" .PROXY_OPS_LISTEN ":7481") | fromJson }}
{{- $everyInterface := list "" "0.0.0.0" "[::]" }}

{{- if eq $proxy.port $ops.port }}
{{- fail (printf "harvest-proxy.sidecar: PROXY_LISTEN and PROXY_OPS_LISTEN both have port %v. Give each its own." $ops.port) }}
{{- end }}
{{- if not (has $ops.host $everyInterface) }}
{{- fail (printf "harvest-proxy.sidecar: probes come to the pod's address, so PROXY_OPS_LISTEN must be \":%v\"." $ops.port) }}
{{- end }}

{{- $host := "127.0.0.1" }}
{{- if regexMatch `^(127(\.[0-9]+){3}|\[::1\])$` $proxy.host }}
{{- $host = $proxy.host }}
{{- else if has $proxy.host $everyInterface }}
{{- $allowsRemote := regexMatch "^(1|t|true)$" (get . "PROXY_ALLOW_REMOTE" | trim | lower) }}
{{- /* On the usual port, the address is there to admit other pods, which the namespace's settings may allow. */}}
{{- if and (not $allowsRemote) (ne (int $proxy.port) 7480) }}
{{- $fault := "harvest-proxy.sidecar: whoever reaches PROXY_LISTEN can act as any user." }}
{{- fail (printf "%s Make it \"localhost:%v\", or set PROXY_ALLOW_REMOTE beside it." $fault $proxy.port) }}
{{- end }}
{{- else if ne $proxy.host "localhost" }}
{{- fail (printf "harvest-proxy.sidecar: the application calls on loopback, so make PROXY_LISTEN \"localhost:%v\"." $proxy.port) }}
{{- end }}

{{- dict "proxy" $proxy.port "ops" $ops.port "url" (printf "http://%s:%v" $host $proxy.port) | toJson }}
{{- end }}

{{- /* Takes a list of a setting's name, its value and its default, and gives the "host" and the "port" as JSON. */}}
{{- define "harvest-proxy.sidecar.address" -}}
{{- $name := index . 0 }}
{{- $default := index . 2 }}
{{- $address := index . 1 | default $default | trim }}
{{- $suffix := regexFind ":[0-9]+$" $address }}
{{- $port := trimPrefix ":" $suffix | atoi }}
{{- if or (lt $port 1) (gt $port 65535) }}
{{- fail (printf "harvest-proxy.sidecar: %s must be like %q, with a port from 1 to 65535." $name $default) }}
{{- end }}
{{- dict "host" (trimSuffix $suffix $address) "port" $port | toJson }}
{{- end }}

{{- /* Takes a list of a pod's spec and the sidecar's ports, and refuses a container that declares one of those. */}}
{{- define "harvest-proxy.sidecar.checkPortsAreFree" -}}
{{- $spec := index . 0 }}
{{- $ports := index . 1 }}
{{- $fixes := dict
  (toString $ports.proxy) "PROXY_LISTEN to \"localhost:PORT\""
  (toString $ports.ops) "PROXY_OPS_LISTEN to \":PORT\""
}}

{{- /* An init container runs beside the sidecar if it is a sidecar too, or is listed after ours. */}}
{{- $neighbours := $spec.containers }}
{{- $afterSidecar := false }}
{{- range $spec.initContainers }}
{{- if or $afterSidecar .restartPolicy }}
{{- $neighbours = append $neighbours . }}
{{- end }}
{{- $afterSidecar = or $afterSidecar (eq .name "harvest-proxy") }}
{{- end }}

{{- range $container := $neighbours }}
{{- range $container.ports }}
{{- $fix := get $fixes (toString .containerPort) }}
{{- $isTCP := eq (.protocol | default "TCP") "TCP" }}
{{- if and $fix $isTCP (ne $container.name "harvest-proxy") }}
{{- $fault := printf "the container %q declares port %v, which the sidecar uses" $container.name .containerPort }}
{{- fail (printf "harvest-proxy.sidecar: %s. In the argument \"settings\", set %s, with a free port." $fault $fix) }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
