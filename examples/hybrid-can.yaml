# yaml-language-server: $schema=../docs/fieldbridge.schema.json
#
# A filling station whose scale, pump and gateway share one CAN bus by time slots.
# It needs no hardware and no privileges:
#
#   fieldbridge check examples/hybrid-can.yaml
#   fieldbridge sim examples/hybrid-can.yaml &
#   fieldbridge run examples/hybrid-can.yaml
#   mosquitto_sub -v -t 'fieldbridge/filler/data/#'
#   mosquitto_pub -t fieldbridge/filler/set/pump/speed_setpoint -m 900
#
# docs/connect/can/can-schedule.md explains each setting.
name: filler
broker: {commands: true}

buses:
  - name: cell
    type: can
    interface: unix://state/cell.sock   # on the machine itself: can0
    bitrate: 125000
    schedule:
      # These two are wide enough for ordinary threads on a busy machine. With
      # SCHED_FIFO and a real controller, start from the defaults, 500us and 2ms.
      precision: 30ms
      wake_margin: 420ms
      masters: [scale, pump]   # they take turns to give the time
      hard_frames:
        - {id: 0x181, deadline: 600ms, copies: 2}    # twice in one slot
        - {id: 0x182, copies: 2, redundancy: slots}  # in two slots
        - {id: 0x282, offset: 1s}
        - {id: 0x202}                                # the gateway's own
    devices:
      - name: scale
        variables:
          - {name: weight, id: 0x181, byte: 0, type: int32, scale: 0.001, unit: kg, period: 1s}
          - {name: temperature, id: 0x381, byte: 0, type: int16, scale: 0.1, unit: °C, period: 2s}   # soft
        methods:
          - {name: tare, id: 0x601, data: "01"}   # soft, as commands are
      - name: pump
        variables:
          - {name: flow, id: 0x182, byte: 0, type: uint16, scale: 0.1, unit: l/min, period: 2s}
          - {name: pressure, id: 0x282, byte: 0, type: uint16, scale: 0.1, unit: kPa, period: 2s}
          - {name: speed_setpoint, id: 0x202, byte: 0, type: uint16, unit: rpm, writable: true, min: 0, max: 3000, initial: 0}
          - {name: valve_open, id: 0x302, byte: 0, type: bool, writable: true}   # soft
        frames:
          - {id: 0x202, period: 1s, cyclic: true}
