workloads: ""
# The template's further arguments.
arguments: {}
harvest-proxy:
  image: {repository: harvest-proxy}
