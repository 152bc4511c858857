#!/bin/sh
# Writes alerts.yaml as a PrometheusRule, to the given files or else to where kustomize and Helm read it.
set -eu
here=$(dirname "$0")
[ $# -gt 0 ] || set -- "$here/../kubernetes/monitoring/rules.yaml" "$here/../helm/files/rules.yaml"
{
  cat <<HEAD
# Made from deploy/prometheus/alerts.yaml by for-operator.sh. Do not edit.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: harvest-proxy
spec:
HEAD
  sed '/^#/d; s/^/  /' "$here/alerts.yaml"
} | tee "$@" >/dev/null
