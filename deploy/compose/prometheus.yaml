global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files:
  - /etc/prometheus/alerts.yaml
scrape_configs:
  - job_name: harvest-proxy
    static_configs:
      - targets: ["harvest-proxy:7481"]
