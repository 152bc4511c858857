image: registry.example/timesheets:1.0.0

harvest-proxy:
  image:
    repository: registry.example/harvest-proxy
    tag: 1.0.0
