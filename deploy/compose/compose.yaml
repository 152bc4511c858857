# The proxy, Redis and Prometheus on one machine. Put the three required settings in .env.
name: harvest-proxy

services:
  harvest-proxy:
    build: ../..
    environment:
      HARVEST_CLIENT_ID: ${HARVEST_CLIENT_ID:?set it to your Harvest application's}
      HARVEST_CLIENT_SECRET: ${HARVEST_CLIENT_SECRET:?set it to your Harvest application's}
      PROXY_ENCRYPTION_KEYS: ${PROXY_ENCRYPTION_KEYS:?set it to what `openssl rand -base64 32` prints}
      # Harvest asks for a name and a contact, such as "Acme timesheets (platform@example.com)".
      HARVEST_USER_AGENT: ${HARVEST_USER_AGENT:-}
      PROXY_PUBLIC_URL: http://localhost:7482
      REDIS_URL: redis://redis:6379
      # Any container on these networks, and any program on this machine, can act as any user.
      PROXY_LISTEN: ":7480"
      PROXY_ALLOW_REMOTE: "true"
      PROXY_ALLOWED_HOSTS: harvest-proxy
    ports: ["127.0.0.1:7480:7480", "127.0.0.1:7482:7482"]
    networks: [default, store]
    depends_on: [redis]
    read_only: true
    cap_drop: [ALL]
    # PROXY_SHUTDOWN_TIMEOUT's 45 s, and some to spare.
    stop_grace_period: 50s
    restart: unless-stopped

  redis:
    image: redis:7.2
    command: [redis-server, --appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction]
    networks: [store]
    volumes: ["redis:/data"]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yaml:/etc/prometheus/alerts.yaml:ro
    restart: unless-stopped

networks:
  store:
    internal: true

volumes:
  redis:
