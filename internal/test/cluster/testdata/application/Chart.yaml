apiVersion: v2
name: application
description: A workload for the cluster tests. They copy the proxy's chart into the folder "charts".
version: 1.0.0
dependencies:
  - {name: harvest-proxy, version: 1.x}
