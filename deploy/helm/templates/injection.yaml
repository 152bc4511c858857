{{- if and (include "harvest-proxy.installs" .) (.Values.injection).enabled }}
{{- if not (.Values.gateway).enabled }}
{{- fail "injection.enabled needs gateway.enabled, because the injected sidecar forwards to the gateway." }}
{{- end }}
{{- $url := printf "%s://harvest-proxy-gateway.%s.svc:7483" (include "harvest-proxy.gateway.scheme" .) .Release.Namespace }}

{{- $apiVersion := "" }}
{{- range list "admissionregistration.k8s.io/v1beta1" "admissionregistration.k8s.io/v1" }}
{{- if $.Capabilities.APIVersions.Has (print . "/MutatingAdmissionPolicy") }}
{{- $apiVersion = . }}
{{- end }}
{{- end }}
{{- if not $apiVersion }}
{{- fail (join " " (list
  "This cluster does not serve MutatingAdmissionPolicy, which needs Kubernetes 1.36, or 1.34 with its feature gate."
  (printf "Set injection.enabled to false, and add the sidecar with the template's argument \"gateway\" set to %s," $url)
  "or with the kustomize component deploy/kubernetes/forwarder."
  "If Helm has no cluster to ask, give it --api-versions admissionregistration.k8s.io/v1/MutatingAdmissionPolicy."
)) }}
{{- end }}

{{- $settings := mergeOverwrite dict (.Values.settings | default dict) (.Values.standalone.settings | default dict) }}
{{- $v1 := $settings.HARVEST_API_VERSION | toString | trim | eq "v1" }}
{{- $ports := include "harvest-proxy.sidecar.ports" dict | fromJson }}
{{- $variants := dict }}
{{- range $name, $httpsProxy := dict "plain" false "httpsProxy" true }}
{{- $choices := dict "chart" $ "httpsProxy" $httpsProxy "v1" $v1 "ports" $ports "gateway" $url }}
{{- $parts := include "harvest-proxy.sidecar.parts" $choices | fromYaml }}
{{- $_ := set $parts.sidecar "restartPolicy" "Always" }}
{{- $_ := set $variants $name (omit $parts "label") }}
{{- end }}
{{- $metadata := include "harvest-proxy.clusterMetadata" (list . "harvest-proxy-inject") }}
apiVersion: {{ $apiVersion }}
kind: MutatingAdmissionPolicy
metadata:
  {{- $metadata | nindent 2 }}
spec:
  failurePolicy: Fail
  reinvocationPolicy: Never
  matchConstraints:
    objectSelector:
      matchLabels: {harvest-proxy: inject}
    resourceRules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods]
        operations: [CREATE]
  matchConditions:
    - name: has-no-sidecar
      expression: >-
        !object.spec.containers.exists(c, c.name == "harvest-proxy") &&
        !object.spec.?initContainers.orValue([]).exists(c, c.name == "harvest-proxy")
  variables:
    # The values are written into the policy, because the API server can miss a change to a policy's parameters.
    - name: parts
      expression: |-
        object.metadata.?annotations[?"harvest-proxy/https-proxy"].orValue("") == "true"
          ? {{ include "harvest-proxy.cel" $variants.httpsProxy }}
          : {{ include "harvest-proxy.cel" $variants.plain }}
  # These are JSON patches, because an ApplyConfiguration refuses a fieldRef.
  mutations:
    # Our items replace a container's own of the same name. They go first, so that its other variables can use ours.
    {{- range $containers := list "initContainers" "containers" }}
    {{- range $field := list "env" "volumeMounts" }}
    - patchType: JSONPatch
      jsonPatch:
        expression: |-
          object.spec.?{{ $containers }}.orValue([]).transformList(i, c, has(variables.parts.application.{{ $field }}), JSONPatch{
            op: "add",
            path: "/spec/{{ $containers }}/" + string(i) + "/{{ $field }}",
            value: variables.parts.application.{{ $field }} + c.?{{ $field }}.orValue([]).filter(own,
              !variables.parts.application.{{ $field }}.exists(ours, ours.name == own.name))
          })
    {{- end }}
    {{- end }}
    - patchType: JSONPatch
      jsonPatch:
        expression: |-
          (has(object.spec.initContainers) ? [] : [JSONPatch{op: "add", path: "/spec/initContainers", value: []}]) +
          [JSONPatch{op: "add", path: "/spec/initContainers/0", value: variables.parts.sidecar}]
    - patchType: JSONPatch
      jsonPatch:
        expression: |-
          (has(object.spec.volumes) ? [] : [JSONPatch{op: "add", path: "/spec/volumes", value: []}]) +
          variables.parts.volumes.map(volume, JSONPatch{op: "add", path: "/spec/volumes/-", value: volume})
    {{- if .Values.gateway.ca }}
    - patchType: JSONPatch
      jsonPatch:
        expression: |-
          (has(object.metadata.annotations) ? [] : [JSONPatch{op: "add", path: "/metadata/annotations", value: {}}]) +
          variables.parts.annotations.map(name, JSONPatch{
            op: "add",
            path: "/metadata/annotations/" + jsonpatch.escapeKey(name),
            value: variables.parts.annotations[name]
          })
    {{- end }}
---
apiVersion: {{ $apiVersion }}
kind: MutatingAdmissionPolicyBinding
metadata:
  {{- $metadata | nindent 2 }}
spec:
  policyName: {{ (fromYaml $metadata).name }}
{{- end }}
