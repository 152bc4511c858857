{{- define "application.container" }}
name: application
image: registry.example/timesheets:1.0.0
securityContext:
  runAsNonRoot: true
  seccompProfile: {type: RuntimeDefault}
  allowPrivilegeEscalation: false
  capabilities: {drop: [ALL]}
{{- end }}

{{- $labels := merge (dict "app.kubernetes.io/name" .Release.Name) .Values.labels }}
{{- $container := mergeOverwrite (include "application.container" . | fromYaml) .Values.container }}
{{- $spec := merge (dict "containers" (list $container)) .Values.spec }}
{{- with .Values.initContainer }}
{{- $first := mergeOverwrite (include "application.container" $ | fromYaml) (dict "name" "first") . }}
{{- $_ := set $spec "initContainers" (list (dict "name" "harvest-proxy") $first) }}
{{- end }}
{{- if ne .Values.kind "Deployment" }}
{{- $_ := set $spec "restartPolicy" "Never" }}
{{- end }}
{{- $pod := dict "metadata" (dict "labels" $labels) "spec" $spec }}
{{- with .Values.annotations }}
{{- $_ := set $pod.metadata "annotations" . }}
{{- end }}
{{- with .Values.sidecar }}
{{- $pod = include "harvest-proxy.sidecar" (mergeOverwrite (dict "context" $ "pod" $pod) .) | fromYaml }}
{{- end }}

{{- if eq .Values.kind "Pod" }}
apiVersion: v1
kind: Pod
metadata: {{ set $pod.metadata "name" .Release.Name | toJson }}
spec: {{ toJson $pod.spec }}
{{- else if eq .Values.kind "Job" }}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ .Release.Name }}
spec:
  backoffLimit: 0
  template: {{ toJson $pod }}
{{- else }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {app.kubernetes.io/name: {{ .Release.Name }}}
  template: {{ toJson $pod }}
{{- end }}
