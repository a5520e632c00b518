name: hall2
label: Halle 2 – Kühlung
console: {listen: "127.0.0.1:8081"}

uplinks:
  - name: site
    url: mqtt://127.0.0.1:1884
    format: batch
    qos: 0
    commands: true
    spool: {max_size: 64MB}

buses:
  - name: air
    type: can
    interface: can1
    bitrate: 250000
    devices:
      - name: compressor
        dbc: ../../examples/replay/compressor.dbc
      - name: dryer
        variables:
          - {name: dew_point, id: 0x1A0, byte: 0, type: int16, byte_order: little, scale: 0.5, period: 50ms}
          - {name: purge, id: 0x1A0, byte: 2, type: uint8, period: 50ms}

  - name: panel
    type: serialfsm
    devices:
      - name: chiller
        port: /dev/ttyS1
        baud: 19200
        variables:
          - {name: supply, subtype: 4, byte: 0, type: int16, scale: 0.1, unit: °C, request: "", period: 500ms}
          - {name: tripped, subtype: 5, byte: 0, type: bool}
          - name: ambient
            type: int16
            writable: true
            set: {subtype: 6}
            follows: roof/temperature
            fallback: 20

  - name: weather
    type: cndep
    policy: edf
    devices:
      - name: roof
        address: 127.0.0.1:41121
        transaction_time: 15ms
        timeout: 2s
        variables:
          - {name: temperature, command: 1, type: float64, unit: °C, period: 2s, deadband: 0.2}
          - name: louvre
            command: 122
            type: float64
            period: 4s
            stale_after: 10s
            writable: true
            min: 0
            max: 90
            set: {command: 129}

  - name: valves
    type: parsecs
    tick: 800us
    devices:
      - name: manifold
        port: /dev/spidev1.0
        address: 3
        variables:
          - {name: pressure, parameter: 7, type: uint16, scale: 0.01, unit: bar, period: 200ms}
          - {name: bypass, parameter: 8, type: uint8, writable: true, min: 0, max: 100}
        methods:
          - {name: flush, method: 0x21}
