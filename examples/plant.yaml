# One device on each transport. It runs as it is, with no hardware:
#
#   fieldbridge sim examples/plant.yaml &
#   fieldbridge run examples/plant.yaml
#
# Then, in another terminal:
#
#   fieldbridge get -c examples/plant.yaml
#   fieldbridge set -c examples/plant.yaml node6/valve 40
#
# The comments give what each port is on a real machine.
name: line1
state_dir: ./state

# Any program on this machine may write to these devices. For a real plant, make a token of your own
# with `openssl rand -hex 16`, and give the broker a login or take its commands away.
console: {commands: true, token: example-token-not-secret}
broker: {mqtt: "127.0.0.1:1883", nats: "127.0.0.1:4222", commands: true}

# To publish to a broker of your own:
# uplinks:
#   - {name: cloud, url: "mqtt://broker.example.com:1883", commands: true}

buses:
  - name: nodes
    type: parsecs
    burst: 8
    devices:
      - name: node6
        port: unix://state/node6.sock   # /dev/spidev0.0
        address: 6
        variables:
          - {name: pressure, parameter: 1, type: uint16, scale: 0.1, unit: kPa, period: 100ms}
          - {name: valve, parameter: 2, type: uint8, unit: "%", period: 1s, writable: true, min: 0, max: 100}
        methods:
          - {name: reset, method: 0x15}

  - name: drive
    type: can
    interface: unix://state/can0.sock   # can0
    bitrate: 500000
    devices:
      - name: scale
        variables:
          - {name: weight, id: 0x181, byte: 0, type: int32, byte_order: little, scale: 0.01, unit: kg, period: 100ms}

  - name: legacy
    type: serialfsm
    devices:
      - name: ups
        port: ./state/ups.tty           # /dev/serial/by-id/usb-…
        baud: 9600
        variables:
          - {name: voltage, subtype: 1, byte: 0, type: uint16, scale: 0.1, unit: V, request: "", period: 1s}
          - {name: alarm, subtype: 2, byte: 0, type: bool, period: 5s}   # no request: it comes unasked
          - {name: limit, type: uint16, writable: true, set: {subtype: 3}}

  - name: climate
    type: cndep
    devices:
      - name: room1
        address: 127.0.0.1:41120        # the controller's address
        variables:
          - {name: temperature, command: 1, type: float64, unit: °C, period: 1s, deadband: 0.1}
          - {name: setpoint, command: 122, type: float64, unit: °C, period: 1s, writable: true, set: {command: 129}}
