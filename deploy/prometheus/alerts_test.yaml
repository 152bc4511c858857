# promtool test rules alerts_test.yaml
rule_files: [alerts.yaml]
tests:
  - name: HarvestGrantNeedsReauthorization fires, two pods report one grant
    interval: 1m
    input_series:
      - series: 'harvest_proxy_grants{namespace="n", state="needs_reauthorization", pod="a"}'
        values: 1x10
      - series: 'harvest_proxy_grants{namespace="n", state="needs_reauthorization", pod="b"}'
        values: 1x10
    alert_rule_test:
      - eval_time: 10m
        alertname: HarvestGrantNeedsReauthorization
        exp_alerts:
          - exp_labels: {namespace: "n", severity: warning}
            exp_annotations:
              summary: Someone must authorize Harvest again.
              runbook: docs/monitoring.md#harvestgrantneedsreauthorization
  - name: HarvestGrantNeedsReauthorization is quiet, the user was quick to authorize again
    interval: 1m
    input_series:
      - series: 'harvest_proxy_grants{namespace="n", state="needs_reauthorization"}'
        values: 1 1 1 0x7
      - series: 'harvest_proxy_grants{namespace="n", state="active"}'
        values: 9x10
    alert_rule_test:
      - eval_time: 10m
        alertname: HarvestGrantNeedsReauthorization
        exp_alerts: []
  - name: HarvestRefreshesFailing fires, failures last
    interval: 1m
    input_series:
      - series: 'harvest_proxy_grants{namespace="n", state="refresh_failing"}'
        values: 2x20
    alert_rule_test:
      - eval_time: 20m
        alertname: HarvestRefreshesFailing
        exp_alerts:
          - exp_labels: {namespace: "n", severity: warning}
            exp_annotations:
              summary: Harvest tokens are not being refreshed, and will run out.
              runbook: docs/monitoring.md#harvestrefreshesfailing
  - name: HarvestRefreshesFailing is quiet, a retry succeeded
    interval: 1m
    input_series:
      - series: 'harvest_proxy_grants{namespace="n", state="refresh_failing"}'
        values: 2x10 0x9
    alert_rule_test:
      - eval_time: 20m
        alertname: HarvestRefreshesFailing
        exp_alerts: []
  - name: HarvestClientRejected fires, the first rejection
    interval: 1m
    input_series:
      - series: 'harvest_proxy_refreshes_total{namespace="n", result="invalid_client"}'
        values: 0 0 0 1 1 1
    alert_rule_test:
      - eval_time: 5m
        alertname: HarvestClientRejected
        exp_alerts:
          - exp_labels: {namespace: "n", severity: critical}
            exp_annotations:
              summary: Harvest rejects the client id or secret.
              runbook: docs/monitoring.md#harvestclientrejected
  - name: HarvestClientRejected is quiet, refreshes fail for another reason
    interval: 1m
    input_series:
      - series: 'harvest_proxy_refreshes_total{namespace="n", result="invalid_client"}'
        values: 0x5
      - series: 'harvest_proxy_refreshes_total{namespace="n", result="error"}'
        values: 0+1x5
    alert_rule_test:
      - eval_time: 5m
        alertname: HarvestClientRejected
        exp_alerts: []
  - name: HarvestGrantUnsaved fires, the save keeps failing
    interval: 1m
    input_series:
      - series: 'harvest_proxy_unsaved_grants{namespace="n"}'
        values: 0 1 1 1
    alert_rule_test:
      - eval_time: 3m
        alertname: HarvestGrantUnsaved
        exp_alerts:
          - exp_labels: {namespace: "n", severity: critical}
            exp_annotations:
              summary: A pod holds the only copy of a grant. Do not restart it.
              runbook: docs/monitoring.md#harvestgrantunsaved
  - name: HarvestGrantUnsaved is quiet, the save has only just failed
    interval: 1m
    input_series:
      - series: 'harvest_proxy_unsaved_grants{namespace="n"}'
        values: 0 0 0 1
    alert_rule_test:
      - eval_time: 3m
        alertname: HarvestGrantUnsaved
        exp_alerts: []
  - name: HarvestRedisUnreachable fires, even an idle pod keeps failing
    interval: 1m
    input_series:
      - series: 'harvest_proxy_store_errors_total{namespace="n"}'
        values: 0+2x10
    alert_rule_test:
      - eval_time: 10m
        alertname: HarvestRedisUnreachable
        exp_alerts:
          - exp_labels: {namespace: "n", severity: critical}
            exp_annotations:
              summary: The proxy's calls to Redis keep failing.
              runbook: docs/monitoring.md#harvestredisunreachable
  - name: HarvestRedisUnreachable is quiet, a failover
    interval: 1m
    input_series:
      - series: 'harvest_proxy_store_errors_total{namespace="n"}'
        values: 0x7 40 40 40
    alert_rule_test:
      - eval_time: 10m
        alertname: HarvestRedisUnreachable
        exp_alerts: []
  - name: HarvestSweepStalled fires, the last sweep is long past
    interval: 1m
    input_series:
      - series: 'harvest_proxy_last_sweep_timestamp_seconds{namespace="n"}'
        values: 60x25
    alert_rule_test:
      - eval_time: 25m
        alertname: HarvestSweepStalled
        exp_alerts:
          - exp_labels: {namespace: "n", severity: warning}
            exp_annotations:
              summary: No pod is refreshing idle Harvest grants.
              runbook: docs/monitoring.md#harvestsweepstalled
  - name: HarvestSweepStalled is quiet, one pod still sweeps
    interval: 1m
    input_series:
      - series: 'harvest_proxy_last_sweep_timestamp_seconds{namespace="n", pod="a"}'
        values: 0x25
      - series: 'harvest_proxy_last_sweep_timestamp_seconds{namespace="n", pod="b"}'
        values: 0+60x25
    alert_rule_test:
      - eval_time: 25m
        alertname: HarvestSweepStalled
        exp_alerts: []
  - name: HarvestSweepStalled fires, one of two fleets has gone
    interval: 1m
    input_series:
      - series: 'harvest_proxy_last_sweep_timestamp_seconds{namespace="n"}'
        values: 0+60x2 stale
      - series: 'harvest_proxy_last_sweep_timestamp_seconds{namespace="other"}'
        values: 0+60x25
    alert_rule_test:
      - eval_time: 25m
        alertname: HarvestSweepStalled
        exp_alerts:
          - exp_labels: {namespace: "n", severity: warning}
            exp_annotations:
              summary: No pod is refreshing idle Harvest grants.
              runbook: docs/monitoring.md#harvestsweepstalled
  - name: HarvestSweepStalled fires, no pod runs
    interval: 1m
    alert_rule_test:
      - eval_time: 25m
        alertname: HarvestSweepStalled
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: No pod is refreshing idle Harvest grants.
              runbook: docs/monitoring.md#harvestsweepstalled
  - name: HarvestThrottling fires, throttling goes on
    interval: 1m
    input_series:
      - series: 'harvest_proxy_upstream_throttled_total{namespace="n"}'
        values: 0+1x15
    alert_rule_test:
      - eval_time: 15m
        alertname: HarvestThrottling
        exp_alerts:
          - exp_labels: {namespace: "n", severity: warning}
            exp_annotations:
              summary: Harvest keeps saying that its rate limit was passed.
              runbook: docs/monitoring.md#harvestthrottling
  - name: HarvestThrottling is quiet, one burst
    interval: 1m
    input_series:
      - series: 'harvest_proxy_upstream_throttled_total{namespace="n"}'
        values: 0x11 30x3
    alert_rule_test:
      - eval_time: 15m
        alertname: HarvestThrottling
        exp_alerts: []
  - name: HarvestErrorRateHigh fires, one call in ten fails
    interval: 1m
    input_series:
      - series: 'harvest_proxy_store_errors_total{namespace="n"}'
        values: 0x15
      - series: 'harvest_proxy_requests_total{namespace="n", code="200"}'
        values: 0+90x15
      - series: 'harvest_proxy_requests_total{namespace="n", code="502"}'
        values: 0+10x15
    alert_rule_test:
      - eval_time: 15m
        alertname: HarvestErrorRateHigh
        exp_alerts:
          - exp_labels: {namespace: "n", severity: warning}
            exp_annotations:
              summary: Over 5% of calls to Harvest fail.
              runbook: docs/monitoring.md#harvesterrorratehigh
  - name: HarvestErrorRateHigh is quiet, one call in fifty fails, and 404s do not count
    interval: 1m
    input_series:
      - series: 'harvest_proxy_store_errors_total{namespace="n"}'
        values: 0x15
      - series: 'harvest_proxy_requests_total{namespace="n", code="200"}'
        values: 0+60x15
      - series: 'harvest_proxy_requests_total{namespace="n", code="404"}'
        values: 0+38x15
      - series: 'harvest_proxy_requests_total{namespace="n", code="502"}'
        values: 0+2x15
    alert_rule_test:
      - eval_time: 15m
        alertname: HarvestErrorRateHigh
        exp_alerts: []
  - name: HarvestBreakerOpen fires, it stays open
    interval: 1m
    input_series:
      - series: 'harvest_proxy_breaker_open{namespace="n"}'
        values: 0 1x5
    alert_rule_test:
      - eval_time: 5m
        alertname: HarvestBreakerOpen
        exp_alerts:
          - exp_labels: {namespace: "n", severity: critical}
            exp_annotations:
              summary: Harvest's token endpoint is failing, so refreshing is stopped on every pod.
              runbook: docs/monitoring.md#harvestbreakeropen
  - name: HarvestBreakerOpen is quiet, the incident was short
    interval: 1m
    input_series:
      - series: 'harvest_proxy_breaker_open{namespace="n"}'
        values: 0 0 0 0 1 1 0
    alert_rule_test:
      - eval_time: 5m
        alertname: HarvestBreakerOpen
        exp_alerts: []
  - name: HarvestGrantsWrittenBack fires, one grant was written back
    interval: 1m
    input_series:
      - series: 'harvest_proxy_write_backs_total{namespace="n", found="overwritten"}'
        values: 0 0 1x8
    alert_rule_test:
      - eval_time: 10m
        alertname: HarvestGrantsWrittenBack
        exp_alerts:
          - exp_labels: {namespace: "n", severity: warning}
            exp_annotations:
              summary: Redis lost grants or was given old tokens, and pods have written back what they held.
              runbook: docs/monitoring.md#harvestgrantswrittenback
  - name: HarvestGrantsWrittenBack is quiet, that was long ago
    interval: 1m
    input_series:
      - series: 'harvest_proxy_write_backs_total{namespace="n", found="overwritten"}'
        values: 0 0 1x30
    alert_rule_test:
      - eval_time: 30m
        alertname: HarvestGrantsWrittenBack
        exp_alerts: []
  - name: HarvestGrantsVanished fires, Redis came back with half of them
    interval: 1m
    input_series:
      - series: 'harvest_proxy_grants{namespace="n", state="active", pod="a"}'
        values: 100x10 50x10
      - series: 'harvest_proxy_grants{namespace="n", state="active", pod="b"}'
        values: 100x10 50x10
    alert_rule_test:
      - eval_time: 15m
        alertname: HarvestGrantsVanished
        exp_alerts:
          - exp_labels: {namespace: "n", severity: critical}
            exp_annotations:
              summary: Over a fifth of the Harvest grants have gone within an hour.
              runbook: docs/monitoring.md#harvestgrantsvanished
  - name: HarvestGrantsVanished is quiet, they only changed state, and a new pod has not counted yet
    interval: 1m
    input_series:
      - series: 'harvest_proxy_grants{namespace="n", state="active", pod="a"}'
        values: 100x10 50x10
      - series: 'harvest_proxy_grants{namespace="n", state="refresh_failing", pod="a"}'
        values: 0x10 50x10
      - series: 'harvest_proxy_grants{namespace="n", state="active", pod="b"}'
        values: _x10 0x10
    alert_rule_test:
      - eval_time: 15m
        alertname: HarvestGrantsVanished
        exp_alerts: []
  - name: HarvestGrantsVanished is quiet, one of three was deleted
    interval: 1m
    input_series:
      - series: 'harvest_proxy_grants{namespace="n", state="active", pod="a"}'
        values: 3x10 2x10
    alert_rule_test:
      - eval_time: 15m
        alertname: HarvestGrantsVanished
        exp_alerts: []
  - name: HarvestCallerRefused fires, for the one caller that is
    interval: 1m
    input_series:
      - series: 'harvest_proxy_caller_refusals_total{namespace="n", caller="sync", pod="a"}'
        values: 0+5x20
      - series: 'harvest_proxy_caller_refusals_total{namespace="n", caller="web", pod="b"}'
        values: 0x20
    alert_rule_test:
      - eval_time: 15m
        alertname: HarvestCallerRefused
        exp_alerts:
          - exp_labels: {namespace: "n", caller: sync, severity: warning}
            exp_annotations:
              summary: sync keeps asking for more than its share of Harvest's rate limit, and is refused.
              runbook: docs/monitoring.md#harvestcallerrefused
  - name: HarvestCallerRefused is quiet, it was one burst
    interval: 1m
    input_series:
      - series: 'harvest_proxy_caller_refusals_total{namespace="n", caller="sync", pod="a"}'
        values: 0 0 50x20
    alert_rule_test:
      - eval_time: 13m
        alertname: HarvestCallerRefused
        exp_alerts: []
  - name: HarvestLogLinesDropped fires, for the one pod whose log has stalled
    interval: 1m
    input_series:
      - series: 'harvest_proxy_log_lines_dropped_total{namespace="n", pod="a"}'
        values: 0 0 40 40
      - series: 'harvest_proxy_log_lines_dropped_total{namespace="n", pod="b"}'
        values: 0x3
    alert_rule_test:
      - eval_time: 3m
        alertname: HarvestLogLinesDropped
        exp_alerts:
          - exp_labels: {namespace: "n", pod: a, severity: warning}
            exp_annotations:
              summary: A pod's log is not being read fast enough, and lines are lost.
              runbook: docs/monitoring.md#harvestloglinesdropped
  - name: HarvestLogLinesDropped is quiet, the reader came back a while ago
    interval: 1m
    input_series:
      - series: 'harvest_proxy_log_lines_dropped_total{namespace="n", pod="a"}'
        values: 0 40x20
    alert_rule_test:
      - eval_time: 20m
        alertname: HarvestLogLinesDropped
        exp_alerts: []
  - name: HarvestErrorRateHigh fires, once and not again for the forwarding sidecar that passed the failures on
    interval: 1m
    input_series:
      - series: 'harvest_proxy_store_errors_total{namespace="n", pod="gateway"}'
        values: 0x15
      - series: 'harvest_proxy_requests_total{namespace="n", pod="gateway", code="502"}'
        values: 0+10x15
      - series: 'harvest_proxy_requests_total{namespace="team", pod="forwarder", code="502"}'
        values: 0+10x15
    alert_rule_test:
      - eval_time: 15m
        alertname: HarvestErrorRateHigh
        exp_alerts:
          - exp_labels: {namespace: "n", severity: warning}
            exp_annotations:
              summary: Over 5% of calls to Harvest fail.
              runbook: docs/monitoring.md#harvesterrorratehigh
  - name: HarvestGatewayUnreachable fires, a forwarding sidecar keeps failing
    interval: 1m
    input_series:
      - series: 'harvest_proxy_errors_total{namespace="team", pod="forwarder", error="upstream_unreachable"}'
        values: 0+5x10
    alert_rule_test:
      - eval_time: 10m
        alertname: HarvestGatewayUnreachable
        exp_alerts:
          - exp_labels: {namespace: team, severity: critical}
            exp_annotations:
              summary: Forwarding sidecars keep failing to reach the gateway.
              runbook: docs/monitoring.md#harvestgatewayunreachable
  - name: HarvestGatewayUnreachable is quiet, Harvest is what cannot be reached, and a forwarding sidecar failed briefly
    interval: 1m
    input_series:
      - series: 'harvest_proxy_errors_total{namespace="n", pod="gateway", error="upstream_unreachable"}'
        values: 0+5x10
      - series: 'harvest_proxy_store_errors_total{namespace="n", pod="gateway"}'
        values: 0x10
      - series: 'harvest_proxy_errors_total{namespace="team", pod="forwarder", error="upstream_unreachable"}'
        values: 0x8 3 3
    alert_rule_test:
      - eval_time: 10m
        alertname: HarvestGatewayUnreachable
        exp_alerts: []
