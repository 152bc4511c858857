# The one source of the alerts. After a change, run for-operator.sh.
# The pods of one namespace are taken to share one Redis. Without that label, all pods are.
# A forwarding sidecar has no Redis, so the rules know it by its lack of harvest_proxy_store_errors_total.
groups:
  - name: harvest-proxy
    rules:
      - alert: HarvestGrantNeedsReauthorization
        expr: max by (namespace) (harvest_proxy_grants{state="needs_reauthorization"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Someone must authorize Harvest again.
          runbook: docs/monitoring.md#harvestgrantneedsreauthorization
      - alert: HarvestRefreshesFailing
        expr: max by (namespace) (harvest_proxy_grants{state="refresh_failing"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Harvest tokens are not being refreshed, and will run out.
          runbook: docs/monitoring.md#harvestrefreshesfailing
      - alert: HarvestBreakerOpen
        expr: max by (namespace) (harvest_proxy_breaker_open) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Harvest's token endpoint is failing, so refreshing is stopped on every pod.
          runbook: docs/monitoring.md#harvestbreakeropen
      - alert: HarvestGrantsWrittenBack
        expr: sum by (namespace) (increase(harvest_proxy_write_backs_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Redis lost grants or was given old tokens, and pods have written back what they held.
          runbook: docs/monitoring.md#harvestgrantswrittenback
      - alert: HarvestGrantsVanished
        # The margin of one lets a small deployment delete a grant without an alert.
        expr: >-
          max by (namespace) (sum without (state) (harvest_proxy_grants))
          < 0.8 * max_over_time(max by (namespace) (sum without (state) (harvest_proxy_grants))[1h:1m]) - 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Over a fifth of the Harvest grants have gone within an hour.
          runbook: docs/monitoring.md#harvestgrantsvanished
      - alert: HarvestClientRejected
        expr: sum by (namespace) (increase(harvest_proxy_refreshes_total{result="invalid_client"}[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Harvest rejects the client id or secret.
          runbook: docs/monitoring.md#harvestclientrejected
      - alert: HarvestGrantUnsaved
        expr: harvest_proxy_unsaved_grants > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A pod holds the only copy of a grant. Do not restart it.
          runbook: docs/monitoring.md#harvestgrantunsaved
      - alert: HarvestRedisUnreachable
        expr: sum by (namespace) (increase(harvest_proxy_store_errors_total[2m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The proxy's calls to Redis keep failing.
          runbook: docs/monitoring.md#harvestredisunreachable
      - alert: HarvestSweepStalled
        expr: >-
          time() - max by (namespace) (max_over_time(harvest_proxy_last_sweep_timestamp_seconds[6h])) > 600
          or absent_over_time(harvest_proxy_last_sweep_timestamp_seconds[6h])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No pod is refreshing idle Harvest grants.
          runbook: docs/monitoring.md#harvestsweepstalled
      - alert: HarvestThrottling
        expr: sum by (namespace) (increase(harvest_proxy_upstream_throttled_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Harvest keeps saying that its rate limit was passed.
          runbook: docs/monitoring.md#harvestthrottling
      - alert: HarvestCallerRefused
        expr: sum by (namespace, caller) (increase(harvest_proxy_caller_refusals_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.caller }} keeps asking for more than its share of Harvest's rate limit, and is refused."
          runbook: docs/monitoring.md#harvestcallerrefused
      - alert: HarvestErrorRateHigh
        # This leaves out forwarding sidecars, whose requests the gateway counts too.
        expr: >-
          sum by (namespace) (
          rate(harvest_proxy_requests_total{code=~"401|429|5.."}[5m]) and ignoring (code) rate(harvest_proxy_store_errors_total[5m]))
          / sum by (namespace) (
          rate(harvest_proxy_requests_total[5m]) and ignoring (code) rate(harvest_proxy_store_errors_total[5m]))
          > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of calls to Harvest fail.
          runbook: docs/monitoring.md#harvesterrorratehigh
      - alert: HarvestGatewayUnreachable
        expr: >-
          sum by (namespace) (
          increase(harvest_proxy_errors_total{error=~"upstream_unreachable|upstream_timeout"}[2m])
          unless ignoring (error) increase(harvest_proxy_store_errors_total[2m]))
          > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Forwarding sidecars keep failing to reach the gateway.
          runbook: docs/monitoring.md#harvestgatewayunreachable
      - alert: HarvestLogLinesDropped
        expr: increase(harvest_proxy_log_lines_dropped_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A pod's log is not being read fast enough, and lines are lost.
          runbook: docs/monitoring.md#harvestloglinesdropped
