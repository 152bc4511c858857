apiVersion: v2
name: timesheets
description: An application whose pods get the harvest-proxy sidecar
version: 1.0.0
dependencies:
  # As a dependency, it installs nothing and only provides its template.
  - name: harvest-proxy
    version: 1.x
    repository: file://../helm
