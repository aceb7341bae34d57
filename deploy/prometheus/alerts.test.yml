# promtool test rules alerts.test.yml. Most series have one value a minute.
rule_files: [alerts.yml]

tests:
  - name: a restart is no outage
    interval: 1m
    input_series:
      - {series: 'up{job="streamsvc"}', values: 1 0 1 0x5 1}
    alert_rule_test:
      - {eval_time: 1m, alertname: StreamsvcDown}
      - eval_time: 5m
        alertname: StreamsvcDown
        exp_alerts:
          - exp_labels: {severity: critical, job: streamsvc}
            exp_annotations: {summary: "The service cannot be scraped."}
      - {eval_time: 9m, alertname: StreamsvcDown}

  - name: a target that is gone is down
    interval: 1m
    input_series: []
    alert_rule_test:
      - eval_time: 3m
        alertname: StreamsvcDown
        exp_alerts:
          - exp_labels: {severity: critical, job: streamsvc}
            exp_annotations: {summary: "The service cannot be scraped."}

  - name: a lost broker raises one alert
    interval: 1m
    input_series:
      - {series: 'streamsvc_broker_connected', values: 1 0x9 1}
      - {series: 'streamsvc_ready', values: 1 0x9 1}
    alert_rule_test:
      - {eval_time: 2m, alertname: StreamsvcBrokerAway}
      - eval_time: 8m
        alertname: StreamsvcBrokerAway
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The service has no connection to its broker."}
      - {eval_time: 8m, alertname: StreamsvcNotReady}
      - {eval_time: 11m, alertname: StreamsvcBrokerAway}

  # Scrapes a minute apart do not fall on the evaluations, so a range of a minute holds only one.
  - name: a full disk raises one alert at the default scrape interval
    interval: 61s
    input_series:
      - {series: 'streamsvc_store_errors_total', values: 0+61x10 610x10}
      - {series: 'streamsvc_ready', values: 1 0x9 1x10}
    alert_rule_test:
      - eval_time: 9m
        alertname: StreamsvcStoreFailing
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The service cannot write to its store."}
      - {eval_time: 9m, alertname: StreamsvcNotReady}
      - {eval_time: 12m, alertname: StreamsvcStoreFailing}

  - name: one failed write is no outage
    interval: 15s
    input_series:
      - {series: 'streamsvc_store_errors_total', values: 0x3 1x40}
      - {series: 'streamsvc_ready', values: 1x3 0 1x39}
    alert_rule_test:
      - {eval_time: 3m, alertname: StreamsvcStoreFailing}
      - {eval_time: 4m, alertname: StreamsvcStoreFailing}

  - name: a full disk raises one alert
    interval: 15s
    input_series:
      - {series: 'streamsvc_store_errors_total', values: 0+15x40 600x20}
      - {series: 'streamsvc_ready', values: 0x40 1x20}
    alert_rule_test:
      - {eval_time: 1m, alertname: StreamsvcStoreFailing}
      - eval_time: 8m
        alertname: StreamsvcStoreFailing
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The service cannot write to its store."}
      - {eval_time: 8m, alertname: StreamsvcNotReady}
      - {eval_time: 13m, alertname: StreamsvcStoreFailing}

  - name: a cluster without workers is not ready
    interval: 1m
    input_series:
      - {series: 'streamsvc_broker_connected', values: 1x10}
      - {series: 'streamsvc_store_errors_total', values: 0x10}
      - {series: 'streamsvc_ready', values: 0x10}
    alert_rule_test:
      - {eval_time: 4m, alertname: StreamsvcNotReady}
      - eval_time: 6m
        alertname: StreamsvcNotReady
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The service accepts no samples, and /readyz says why."}

  - name: the third restart counts
    interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="streamsvc"}', values: 1x4 300x4 600x4 900x40}
    alert_rule_test:
      - {eval_time: 12m, alertname: StreamsvcRestarting}
      - eval_time: 16m
        alertname: StreamsvcRestarting
        exp_alerts:
          - exp_labels: {severity: warning, job: streamsvc}
            exp_annotations: {summary: "The service has restarted three times in half an hour."}
      - {eval_time: 45m, alertname: StreamsvcRestarting}

  - name: a burst is no overload
    interval: 1m
    input_series:
      - {series: 'streamsvc_lag_seconds', values: 0 90 90 1 40x9}
    alert_rule_test:
      - {eval_time: 2m, alertname: StreamsvcBehind}
      - eval_time: 10m
        alertname: StreamsvcBehind
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Messages wait for more than 30 s."}

  - name: a bad message is reported for a while, and a restart is none
    interval: 1m
    input_series:
      - {series: 'streamsvc_bad_messages_total', values: 0x4 1x14 0x10}
    alert_rule_test:
      - {eval_time: 4m, alertname: StreamsvcBadMessages}
      - eval_time: 6m
        alertname: StreamsvcBadMessages
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Whole messages are being refused."}
      - {eval_time: 22m, alertname: StreamsvcBadMessages}

  - name: messages that are kept only briefly raise nothing
    interval: 1m
    input_series:
      - {series: 'streamsvc_kept_messages', values: 0 4x3 0 1x9 0}
    alert_rule_test:
      - {eval_time: 4m, alertname: StreamsvcMessagesKept}
      - {eval_time: 10m, alertname: StreamsvcMessagesKept}
      - eval_time: 11m
        alertname: StreamsvcMessagesKept
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The service has stored messages that it cannot process yet."}
      - {eval_time: 16m, alertname: StreamsvcMessagesKept}

  - name: duplicates, a few rejections and a revised count raise nothing
    interval: 1m
    input_series:
      - {series: 'streamsvc_samples_total{run="town", outcome="accepted"}', values: 0+1000x20}
      - {series: 'streamsvc_samples_total{run="town", outcome="invalid"}', values: 0+8x20}
      - {series: 'streamsvc_samples_total{run="town", outcome="too_late"}', values: 0+8x20}
      - {series: 'streamsvc_samples_total{run="resent", outcome="accepted"}', values: 0+1000x20}
      - {series: 'streamsvc_samples_total{run="resent", outcome="invalid"}', values: 0+5x20}
      - {series: 'streamsvc_samples_total{run="resent", outcome="duplicate"}', values: 0+500x20}
      - {series: 'streamsvc_samples_total{run="revised", outcome="accepted"}', values: 9000x20}
      - {series: 'streamsvc_samples_total{run="revised", outcome="too_late"}', values: 500x9 499x10}
    alert_rule_test:
      - eval_time: 17m
        alertname: StreamsvcSamplesRejected
        exp_alerts:
          - exp_labels: {severity: warning, run: town}
            exp_annotations: {summary: "Over 1 % of the samples of town are invalid or too late."}

  - name: silence is reported for an hour
    interval: 1m
    input_series:
      - {series: 'streamsvc_run_state{run="town", state="live"}', values: 1x4 0x80}
      - {series: 'streamsvc_run_state{run="town", state="silent"}', values: 0x4 1x80}
      - {series: 'streamsvc_run_state{run="old", state="live"}', values: 0x85}
      - {series: 'streamsvc_run_state{run="old", state="silent"}', values: 1x85}
    alert_rule_test:
      - {eval_time: 10m, alertname: StreamsvcRunSilent}
      - eval_time: 20m
        alertname: StreamsvcRunSilent
        exp_alerts:
          - exp_labels: {severity: warning, run: town, state: silent}
            exp_annotations: {summary: "The sources of town fell silent without closing."}
      - {eval_time: 70m, alertname: StreamsvcRunSilent}

  - name: a run that was live only between two scrapes is reported too
    interval: 61s
    input_series:
      - {series: 'streamsvc_ready', values: 0 1x84}
      - {series: 'streamsvc_run_state{run="new", state="silent"}', values: _x5 1x80}
      - {series: 'streamsvc_run_state{run="woken", state="silent"}', values: _ 1x84}
      - {series: 'streamsvc_run_clock_seconds{run="woken"}', values: _ 100x3 9000x80}
      - {series: 'streamsvc_run_state{run="old", state="silent"}', values: _ 1x84}
      - {series: 'streamsvc_run_clock_seconds{run="old"}', values: _ 100x84}
    alert_rule_test:
      - eval_time: 20m
        alertname: StreamsvcRunSilent
        exp_alerts:
          - exp_labels: {severity: warning, run: new, state: silent}
            exp_annotations: {summary: "The sources of new fell silent without closing."}
          - exp_labels: {severity: warning, run: woken, state: silent}
            exp_annotations: {summary: "The sources of woken fell silent without closing."}
      - {eval_time: 70m, alertname: StreamsvcRunSilent}

  - name: a slow source holds windows back
    interval: 1m
    input_series:
      - {series: 'streamsvc_window_lag_seconds{run="town"}', values: 0+60x30}
      - {series: 'streamsvc_window_lag_seconds{run="steady"}', values: 120x30}
    alert_rule_test:
      - {eval_time: 15m, alertname: StreamsvcWindowsHeld}
      - eval_time: 25m
        alertname: StreamsvcWindowsHeld
        exp_alerts:
          - exp_labels: {severity: warning, run: town}
            exp_annotations: {summary: "A source holds the windows of town back by over 10 minutes."}

  - name: a tunnel is no broken receiver
    interval: 1m
    input_series:
      - {series: 'streamsvc_unhealthy_devices{run="town"}', values: 1x3 0 1x15}
    alert_rule_test:
      - {eval_time: 3m, alertname: StreamsvcDeviceUnhealthy}
      - eval_time: 16m
        alertname: StreamsvcDeviceUnhealthy
        exp_alerts:
          - exp_labels: {severity: warning, run: town}
            exp_annotations: {summary: "A feeder of town reports trouble with a device."}

  - name: thresholds count while the run is live
    interval: 1m
    input_series:
      - {series: 'streamsvc_active_alerts{run="town"}', values: 0 2x9}
      - {series: 'streamsvc_run_state{run="town", state="live"}', values: 1x4 0x5}
    alert_rule_test:
      - {eval_time: 0m, alertname: StreamsvcThresholdExceeded}
      - eval_time: 2m
        alertname: StreamsvcThresholdExceeded
        exp_alerts:
          - exp_labels: {severity: info, run: town}
            exp_annotations: {summary: "A segment of town exceeds its emission threshold."}
      - {eval_time: 6m, alertname: StreamsvcThresholdExceeded}
