# Alerts for a gateway's /metrics. docs/operate/troubleshooting.md says what to do about each.
# After a change: promtool test rules alerts_test.yaml
groups:
  - name: fieldbridge gateway
    rules:
      - alert: FieldbridgeDown
        expr: up{job="fieldbridge"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: FieldbridgeUnhealthy
        expr: fieldbridge_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A bus's loop on {{ $labels.instance }} stands still"

      - alert: FieldbridgeProcessRestarted
        expr: increase(fieldbridge_restarts_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.process }} process on {{ $labels.instance }} died or hung"

      - alert: FieldbridgeRestartLoop
        expr: resets(fieldbridge_uptime_seconds[30m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps starting again"

  - name: fieldbridge buses and devices
    rules:
      - alert: FieldbridgeDeviceLost
        expr: fieldbridge_device_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Device {{ $labels.device }} on {{ $labels.instance }} cannot be reached"

      - alert: FieldbridgeVariablesNotGood
        expr: fieldbridge_variables{quality!="good"} > 0 unless on (job, instance, bus) fieldbridge_device_up == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} variables of bus {{ $labels.bus }} on {{ $labels.instance }} are {{ $labels.quality }}, though its devices are there"

      - alert: FieldbridgeNotRealtime
        expr: fieldbridge_bus_realtime == 0 and fieldbridge_bus_running == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Bus {{ $labels.bus }} on {{ $labels.instance }} has no real-time priority"

      - alert: FieldbridgeBusLate
        expr: histogram_quantile(0.99, rate(fieldbridge_bus_lateness_seconds_bucket[5m])) > 0.002
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Bus {{ $labels.bus }} on {{ $labels.instance }} is over 2 ms late at one wake-up in a hundred"

      - alert: FieldbridgeDeadlinesMissed
        expr: increase(fieldbridge_device_missed_deadlines_total[5m]) > 0 or increase(fieldbridge_bus_missed_deadlines_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Bus {{ $labels.bus }} on {{ $labels.instance }} keeps missing deadlines"

      - alert: FieldbridgeCANErrors
        expr: fieldbridge_bus_state{state=~"error-passive|bus-off"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "CAN bus {{ $labels.bus }} on {{ $labels.instance }} is {{ $labels.state }}"

      - alert: FieldbridgeCANFramesLost
        expr: increase(fieldbridge_bus_kernel_drops_total[10m]) > 0 or increase(fieldbridge_bus_controller_overruns_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "CAN bus {{ $labels.bus }} on {{ $labels.instance }} lost frames before they were read"

      - alert: FieldbridgeSamplesLost
        expr: increase(fieldbridge_bus_lost_samples_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Bus {{ $labels.bus }} on {{ $labels.instance }} lost samples to a full buffer"

  - name: fieldbridge uplinks and spools
    rules:
      - alert: FieldbridgeUplinkDown
        expr: fieldbridge_uplink_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Uplink {{ $labels.uplink }} on {{ $labels.instance }} has no broker"

      - alert: FieldbridgeUplinkFlapping
        expr: increase(fieldbridge_uplink_connects_total[15m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "Uplink {{ $labels.uplink }} on {{ $labels.instance }} keeps reconnecting"

      - alert: FieldbridgeUplinkFallingBehind
        expr: fieldbridge_uplink_backlog_age_seconds > 60 and deriv(fieldbridge_uplink_backlog_samples[10m]) > 0 and fieldbridge_uplink_connected == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Uplink {{ $labels.uplink }} on {{ $labels.instance }} is slower than the plant"

      - alert: FieldbridgeSpoolFillingUp
        expr: fieldbridge_spool_lasts_seconds < 4 * 3600 and fieldbridge_uplink_backlog_age_seconds > 60
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The spool of {{ $labels.uplink }} on {{ $labels.instance }} has room for {{ $value | humanizeDuration }} more"

      - alert: FieldbridgeSpoolFailing
        expr: fieldbridge_spool_failing == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The spool of {{ $labels.uplink }} on {{ $labels.instance }} cannot use its disk"

      - alert: FieldbridgeSpoolDamaged
        expr: increase(fieldbridge_spool_damaged_bytes_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The spool of {{ $labels.uplink }} on {{ $labels.instance }} had unreadable parts"

      - alert: FieldbridgeSamplesDropped
        expr: increase(fieldbridge_uplink_dropped_samples_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Uplink {{ $labels.uplink }} on {{ $labels.instance }} gave up samples"
