# docs/guides/operations.md says what to do at each alert. The limits are our assumptions.
# A range spans at least four scrapes at Prometheus's default interval of a minute.
groups:
  - name: streamsvc-service
    rules:
      - alert: StreamsvcDown
        expr: up{job="streamsvc"} == 0 or absent(up{job="streamsvc"})
        for: 2m
        labels: {severity: critical}
        annotations: {summary: The service cannot be scraped.}

      - alert: StreamsvcBrokerAway
        expr: streamsvc_broker_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: The service has no connection to its broker.}

      - alert: StreamsvcStoreFailing
        expr: increase(streamsvc_store_errors_total[4m]) > 0 and streamsvc_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: The service cannot write to its store.}

      - alert: StreamsvcNotReady
        expr: >-
          streamsvc_ready == 0
          unless streamsvc_broker_connected == 0
          unless increase(streamsvc_store_errors_total[4m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The service accepts no samples, and /readyz says why."}

      - alert: StreamsvcRestarting
        expr: changes(process_start_time_seconds{job="streamsvc"}[30m]) >= 3
        labels: {severity: warning}
        annotations: {summary: The service has restarted three times in half an hour.}

      - alert: StreamsvcBehind
        expr: streamsvc_lag_seconds > 30
        for: 5m
        labels: {severity: warning}
        annotations: {summary: Messages wait for more than 30 s.}

      - alert: StreamsvcBadMessages
        expr: increase(streamsvc_bad_messages_total[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: Whole messages are being refused.}

      - alert: StreamsvcMessagesKept
        expr: streamsvc_kept_messages > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: The service has stored messages that it cannot process yet.}

  - name: streamsvc-runs
    rules:
      # Not increase(): a run's counts outlast restarts, and fall a little when a late sample revises them.
      - alert: StreamsvcSamplesRejected
        expr: >-
          sum without (outcome) (delta(streamsvc_samples_total{outcome=~"invalid|too_late"}[10m]))
          > 0.01 * sum without (outcome) (delta(streamsvc_samples_total[10m]))
          > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Over 1 % of the samples of {{ $labels.run }} are invalid or too late."}

      # A run may stay silent for good, so this ends an hour after it was last live.
      # If no scrape saw it live, its clock has moved or its series is new.
      - alert: StreamsvcRunSilent
        expr: >-
          streamsvc_run_state{state="silent"} == 1
          and ignoring (state) (
            max_over_time(streamsvc_run_state{state="live"}[1h]) == 1
            or changes(streamsvc_run_clock_seconds[1h]) > 0
            or count_over_time(streamsvc_run_state{state="silent"}[1h])
              < ignoring (run, state) group_left sum_over_time(streamsvc_ready[1h])
          )
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The sources of {{ $labels.run }} fell silent without closing."}

      - alert: StreamsvcWindowsHeld
        expr: streamsvc_window_lag_seconds > 600
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "A source holds the windows of {{ $labels.run }} back by over 10 minutes."}

      - alert: StreamsvcDeviceUnhealthy
        expr: streamsvc_unhealthy_devices > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "A feeder of {{ $labels.run }} reports trouble with a device."}

      - alert: StreamsvcThresholdExceeded
        expr: streamsvc_active_alerts > 0 and ignoring (state) streamsvc_run_state{state="live"} == 1
        labels: {severity: info}
        annotations: {summary: "A segment of {{ $labels.run }} exceeds its emission threshold."}
