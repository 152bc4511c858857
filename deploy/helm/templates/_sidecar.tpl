{{- /*
Takes a pod template, and gives it back with the sidecar added. The argument is a dict:

  context     The calling chart's top-level context, "$". Required.
  pod         The pod template, with its metadata and spec, as YAML or as a dict. Required.
  user        The user of requests that name none.
  settings    A dict of settings for this sidecar alone. PROXY_LISTEN and PROXY_OPS_LISTEN move its ports.
  httpsProxy  True makes the sidecar the containers' HTTPS_PROXY too.
  native      Whether it is a native sidecar. The default is true from Kubernetes 1.29.
  gateway     A gateway's URL. The sidecar then forwards to it, and needs no Secret or ConfigMap.
*/}}
{{- define "harvest-proxy.sidecar" -}}
{{- include "harvest-proxy.sidecar.checkArguments" . }}
{{- $chart := index .context.Subcharts "harvest-proxy" }}
{{- $pod := kindIs "string" .pod | ternary .pod (toYaml .pod) | fromYaml }}
{{- if not (dig "spec" "containers" nil $pod) }}
{{- fail (printf "harvest-proxy.sidecar: \"pod\" must be a pod template, with spec.containers. %s" ($pod.Error | default "")) }}
{{- end }}
{{- $spec := $pod.spec }}
{{- $native := hasKey . "native" | ternary .native (semverCompare ">=1.29.0-0" .context.Capabilities.KubeVersion.Version) }}

{{- $applicationSeconds := dig "terminationGracePeriodSeconds" 30 $spec | int }}
{{- $settings := dict }}
{{- if not $native }}
{{- /* An ordinary container gets SIGTERM together with the application. */}}
{{- $_ := set $settings "PROXY_DRAIN_DELAY" (printf "%ds" $applicationSeconds) }}
{{- end }}
{{- $ofChart := include "harvest-proxy.settings" $chart.Values.settings | fromJson }}
{{- if include "harvest-proxy.installs" $chart }}
{{- /* This release's ConfigMap has all the chart's settings but these. */}}
{{- $settings = mergeOverwrite $settings (pick $ofChart "PROXY_LISTEN" "PROXY_OPS_LISTEN") }}
{{- else }}
{{- $settings = mergeOverwrite $settings $ofChart }}
{{- end }}
{{- /* A null in the argument becomes an empty variable, which hides the namespace's setting. */}}
{{- $ofArgument := .settings | default dict }}
{{- range $name, $value := $ofArgument }}
{{- $_ := set $settings $name "" }}
{{- end }}
{{- $settings = mergeOverwrite $settings (include "harvest-proxy.settings" $ofArgument | fromJson) }}

{{- if .gateway }}
{{- include "harvest-proxy.sidecar.checkForwarder" (list .gateway $settings) }}
{{- end }}

{{- $effective := mergeOverwrite dict $ofChart $settings }}
{{- $v1 := $settings.HARVEST_API_VERSION | default $ofChart.HARVEST_API_VERSION | toString | trim | eq "v1" }}
{{- $ports := include "harvest-proxy.sidecar.ports" $effective | fromJson }}
{{- include "harvest-proxy.sidecar.checkPortsAreFree" (list $spec $ports) }}

{{- /* A forwarding sidecar has no grant to save, and so needs no more time. */}}
{{- if not .gateway }}
{{- /* The application keeps the time that it had to stop. A native sidecar's own shutdown begins only after that. */}}
{{- $untilSignal := $native | ternary $applicationSeconds 0 }}
{{- $untilStopped := add $untilSignal (include "harvest-proxy.shutdownSeconds" $effective) }}
{{- $_ := set $spec "terminationGracePeriodSeconds" (max (add $applicationSeconds 50) (add $untilStopped 5)) }}
{{- end }}

{{- $choices := dict "chart" $chart "httpsProxy" .httpsProxy "v1" $v1 "ports" $ports "gateway" .gateway }}
{{- $parts := include "harvest-proxy.sidecar.parts" $choices | fromYaml }}
{{- $sidecar := $parts.sidecar }}
{{- include "harvest-proxy.putByName" (list $sidecar "env" (include "harvest-proxy.env" $settings | fromYamlArray)) }}
{{- range $container := $spec.containers }}
{{- range $field, $items := $parts.application }}
{{- include "harvest-proxy.putByName" (list $container $field $items) }}
{{- end }}
{{- end }}
{{- $annotations := $parts.annotations }}
{{- if $native }}
{{- include "harvest-proxy.putByName" (list $spec "initContainers" (list (set $sidecar "restartPolicy" "Always"))) }}
{{- else }}
{{- range $spec.initContainers }}
{{- if eq .name "harvest-proxy" }}
{{- fail "harvest-proxy.sidecar: only a native sidecar can be listed in initContainers." }}
{{- end }}
{{- end }}
{{- $applications := list }}
{{- range $spec.containers }}
{{- if ne .name "harvest-proxy" }}
{{- $applications = append $applications . }}
{{- end }}
{{- end }}
{{- /* The kubelet starts containers in order, and waits for each one's postStart hook. */}}
{{- $_ := set $spec "containers" (prepend $applications $sidecar) }}
{{- /* Without this annotation, "kubectl logs" and "kubectl exec" would pick the sidecar. */}}
{{- $defaultContainer := "kubectl.kubernetes.io/default-container" }}
{{- if not (hasKey (($pod.metadata).annotations | default dict) $defaultContainer) }}
{{- $_ := set $annotations $defaultContainer (first $applications).name }}
{{- end }}
{{- end }}
{{- include "harvest-proxy.putByName" (list $spec "volumes" $parts.volumes) }}
{{- range $chart.Values.image.pullSecrets }}
{{- include "harvest-proxy.putByName" (list $spec "imagePullSecrets" (list (dict "name" .))) }}
{{- end }}

{{- with .user }}
{{- $_ := set $annotations "harvest-proxy/user" (include "harvest-proxy.text" .) }}
{{- end }}
{{- $metadata := dict "labels" (dict "harvest-proxy" $parts.label) }}
{{- with $annotations }}
{{- $_ := set $metadata "annotations" . }}
{{- end }}
{{- mergeOverwrite $pod (dict "metadata" $metadata) | toYaml }}
{{- end }}

{{- /* No schema covers a template's arguments, and a misspelled one would pass in silence. */}}
{{- define "harvest-proxy.sidecar.checkArguments" -}}
{{- $known := list "context" "pod" "user" "settings" "httpsProxy" "native" "gateway" }}
{{- if not (and .context .pod) }}
{{- fail "harvest-proxy.sidecar: the argument must be a dict with \"context\" and \"pod\"." }}
{{- end }}
{{- range $name, $value := . }}
{{- if not (has $name $known) }}
{{- fail (printf "harvest-proxy.sidecar: unknown argument %q. It takes %s." $name (join ", " $known)) }}
{{- end }}
{{- if and (has $name (list "httpsProxy" "native")) (not (kindIs "bool" $value)) }}
{{- fail (printf "harvest-proxy.sidecar: %q must be true or false." $name) }}
{{- end }}
{{- end }}
{{- if not (hasKey (.context.Subcharts | default dict) "harvest-proxy") }}
{{- fail "harvest-proxy.sidecar: \"context\" must be the $ of a chart that depends on harvest-proxy, with no alias." }}
{{- end }}
{{- end }}

{{- /* Takes a list of a gateway's URL and a sidecar's settings, and refuses those with which it cannot start. */}}
{{- define "harvest-proxy.sidecar.checkForwarder" -}}
{{- $settings := index . 1 }}
{{- if not (regexMatch "^https?://[^/?#@ ]+/?$" (index . 0 | toString)) }}
{{- fail "harvest-proxy.sidecar: \"gateway\" must be a URL such as http://harvest-proxy-gateway.NAMESPACE.svc:7483." }}
{{- end }}
{{- $readOnly := regexMatch "^(1|t|true)$" (get $settings "PROXY_READ_ONLY" | trim | lower) }}
{{- if or $settings.PROXY_ALLOWED_USERS $settings.PROXY_ALLOWED_PATHS $readOnly }}
{{- $fault := "with \"gateway\", a sidecar takes no PROXY_ALLOWED_USERS, PROXY_ALLOWED_PATHS or PROXY_READ_ONLY" }}
{{- fail (printf "harvest-proxy.sidecar: %s. Put those limits in the gateway's rules." $fault) }}
{{- end }}
{{- end }}

{{- /*
Takes a list of an object, the name of a list in it, and items. Each item takes the place of
the one that has its name, or else goes at the end. It changes the object, and gives nothing.
*/}}
{{- define "harvest-proxy.putByName" -}}
{{- $object := index . 0 }}
{{- $field := index . 1 }}
{{- range $item := index . 2 }}
{{- $items := list }}
{{- range get $object $field | default list }}
{{- $items = append $items (eq .name $item.name | ternary $item .) }}
{{- end }}
{{- $_ := set $object $field (has $item $items | ternary $items (append $items $item)) }}
{{- end }}
{{- end }}
