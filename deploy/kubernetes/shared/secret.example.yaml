# The keys that the Secret must have. Neither the proxy nor Redis starts with an
# empty one. docs/deploying.md shows how to create the real Secret.
apiVersion: v1
kind: Secret
metadata:
  name: harvest-proxy
stringData:
  client-id: ""
  client-secret: ""
  encryption-keys: ""
  redis-password: ""
  admin-token: ""
