#!/bin/sh
# Writes alerts.yaml as a PrometheusRule, to the given file or else to where kustomize reads it.
set -eu
here=$(dirname "$0")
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
} >"${1:-$here/../kubernetes/monitoring/rules.yaml}"
