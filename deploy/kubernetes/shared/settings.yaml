# The settings of every proxy in the namespace. See docs/reference.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: harvest-proxy
data:
  # Harvest asks for a name and a contact, such as "Acme timesheets (platform@example.com)".
  HARVEST_USER_AGENT: ""
  REDIS_URL: redis://harvest-proxy-redis:6379
  HARVEST_CLIENT_ID_FILE: /run/secrets/harvest-proxy/client-id
  HARVEST_CLIENT_SECRET_FILE: /run/secrets/harvest-proxy/client-secret
  PROXY_ENCRYPTION_KEYS_FILE: /run/secrets/harvest-proxy/encryption-keys
  REDIS_PASSWORD_FILE: /run/secrets/harvest-proxy/redis-password
  # Without these, Go sizes itself for the whole node.
  GOMAXPROCS: "2"
  GOMEMLIMIT: 192MiB
