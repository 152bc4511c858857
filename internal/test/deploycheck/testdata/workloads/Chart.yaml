apiVersion: v2
name: workloads
description: Passes the pod of each workload in the value "workloads" through the sidecar's template
version: 1.0.0
dependencies:
  - {name: harvest-proxy, version: 1.x, repository: "file://../helm"}
