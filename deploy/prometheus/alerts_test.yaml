rule_files: [alerts.yaml]
tests:
  - name: a sound gateway, with old counts and a short outage, raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="fieldbridge"}', values: 1x40}
      - {series: 'fieldbridge_healthy', values: 1x40}
      - {series: 'fieldbridge_restarts_total{process="field"}', values: 2x40}
      - {series: 'fieldbridge_uptime_seconds', values: 0+60x40}
      - {series: 'fieldbridge_device_up{bus="b",device="d"}', values: 1x40}
      - {series: 'fieldbridge_variables{bus="b",quality="stale"}', values: 0x40}
      - {series: 'fieldbridge_variables{bus="c",quality="bad"}', values: 0x40}
      - {series: 'fieldbridge_bus_realtime{bus="b"}', values: 1x40}
      - {series: 'fieldbridge_bus_running{bus="b"}', values: 1x40}
      - {series: 'fieldbridge_bus_lateness_seconds_bucket{bus="b",le="0.001024"}', values: 0+1000x40}
      - {series: 'fieldbridge_bus_lateness_seconds_bucket{bus="b",le="0.004096"}', values: 0+1000x40}
      - {series: 'fieldbridge_bus_lateness_seconds_bucket{bus="b",le="+Inf"}', values: 0+1000x40}
      - {series: 'fieldbridge_device_missed_deadlines_total{bus="b",device="d"}', values: 5x40}
      - {series: 'fieldbridge_bus_state{bus="b",state="bus-off"}', values: 0x40}
      - {series: 'fieldbridge_bus_state{bus="b",state="error-active"}', values: 1x40}
      - {series: 'fieldbridge_bus_kernel_drops_total{bus="b"}', values: 0x40}
      - {series: 'fieldbridge_bus_lost_samples_total{bus="b"}', values: 0x40}
      - {series: 'fieldbridge_uplink_connected{uplink="u"}', values: 1x40}
      - {series: 'fieldbridge_uplink_connected{uplink="v"}', values: 1x27 0x2 1x10}
      - {series: 'fieldbridge_uplink_connects_total{uplink="u"}', values: 1x40}
      - {series: 'fieldbridge_uplink_backlog_age_seconds{uplink="u"}', values: 0x40}
      - {series: 'fieldbridge_uplink_backlog_samples{uplink="u"}', values: 0x40}
      - {series: 'fieldbridge_spool_lasts_seconds{uplink="u"}', values: 3000x40}
      - {series: 'fieldbridge_spool_failing{uplink="u"}', values: 0x40}
      - {series: 'fieldbridge_spool_damaged_bytes_total{uplink="u"}', values: 0x40}
      - {series: 'fieldbridge_uplink_dropped_samples_total{uplink="u"}', values: 0x40}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples: []

  - name: each fault raises its alert once
    interval: 1m
    input_series:
      - {series: 'up{job="fieldbridge"}', values: 0x40}
      - {series: 'fieldbridge_healthy', values: 0x40}
      - {series: 'fieldbridge_restarts_total{process="field"}', values: 0+1x40}
      - {series: 'fieldbridge_uptime_seconds', values: 70 10 70 10 70 10 70 10 70 10 70 10 70 10 70 10 70 10 70 10 70 10 70 10 70 10 70 10 70 10 70 10}
      - {series: 'fieldbridge_device_up{bus="b",device="d"}', values: 0x40}
      - {series: 'fieldbridge_variables{bus="b",quality="stale"}', values: 3x40}
      - {series: 'fieldbridge_variables{bus="c",quality="bad"}', values: 1x40}
      - {series: 'fieldbridge_bus_realtime{bus="b"}', values: 0x40}
      - {series: 'fieldbridge_bus_running{bus="b"}', values: 1x40}
      - {series: 'fieldbridge_bus_lateness_seconds_bucket{bus="b",le="0.001024"}', values: 0+900x40}
      - {series: 'fieldbridge_bus_lateness_seconds_bucket{bus="b",le="0.004096"}', values: 0+1000x40}
      - {series: 'fieldbridge_bus_lateness_seconds_bucket{bus="b",le="+Inf"}', values: 0+1000x40}
      - {series: 'fieldbridge_device_missed_deadlines_total{bus="b",device="d"}', values: 0+1x40}
      - {series: 'fieldbridge_bus_state{bus="b",state="bus-off"}', values: 1x40}
      - {series: 'fieldbridge_bus_state{bus="b",state="error-active"}', values: 0x40}
      - {series: 'fieldbridge_bus_kernel_drops_total{bus="b"}', values: 0+1x40}
      - {series: 'fieldbridge_bus_lost_samples_total{bus="b"}', values: 0+1x40}
      - {series: 'fieldbridge_uplink_connected{uplink="u"}', values: 1x40}
      - {series: 'fieldbridge_uplink_connected{uplink="v"}', values: 0x40}
      - {series: 'fieldbridge_uplink_connects_total{uplink="u"}', values: 0+1x40}
      - {series: 'fieldbridge_uplink_backlog_age_seconds{uplink="u"}', values: 0+60x40}
      - {series: 'fieldbridge_uplink_backlog_samples{uplink="u"}', values: 0+100x40}
      - {series: 'fieldbridge_spool_lasts_seconds{uplink="u"}', values: 3000x40}
      - {series: 'fieldbridge_spool_failing{uplink="u"}', values: 1x40}
      - {series: 'fieldbridge_spool_damaged_bytes_total{uplink="u"}', values: 0+1x40}
      - {series: 'fieldbridge_uplink_dropped_samples_total{uplink="u"}', values: 0+1x40}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="FieldbridgeDown"}', value: 1}
          - {labels: '{alertname="FieldbridgeUnhealthy"}', value: 1}
          - {labels: '{alertname="FieldbridgeProcessRestarted"}', value: 1}
          - {labels: '{alertname="FieldbridgeRestartLoop"}', value: 1}
          - {labels: '{alertname="FieldbridgeDeviceLost"}', value: 1}
          - {labels: '{alertname="FieldbridgeVariablesNotGood"}', value: 1}
          - {labels: '{alertname="FieldbridgeNotRealtime"}', value: 1}
          - {labels: '{alertname="FieldbridgeBusLate"}', value: 1}
          - {labels: '{alertname="FieldbridgeDeadlinesMissed"}', value: 1}
          - {labels: '{alertname="FieldbridgeCANErrors"}', value: 1}
          - {labels: '{alertname="FieldbridgeCANFramesLost"}', value: 1}
          - {labels: '{alertname="FieldbridgeSamplesLost"}', value: 1}
          - {labels: '{alertname="FieldbridgeUplinkDown"}', value: 1}
          - {labels: '{alertname="FieldbridgeUplinkFlapping"}', value: 1}
          - {labels: '{alertname="FieldbridgeUplinkFallingBehind"}', value: 1}
          - {labels: '{alertname="FieldbridgeSpoolFillingUp"}', value: 1}
          - {labels: '{alertname="FieldbridgeSpoolFailing"}', value: 1}
          - {labels: '{alertname="FieldbridgeSpoolDamaged"}', value: 1}
          - {labels: '{alertname="FieldbridgeSamplesDropped"}', value: 1}
