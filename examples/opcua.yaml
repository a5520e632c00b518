# A press whose PLC speaks OPC UA. To try it without one:
#
#   fieldbridge sim examples/opcua.yaml &
#   fieldbridge run examples/opcua.yaml
#
# For a real PLC, set its url, delete the line with security, and follow docs/connect/opcua.md to trust its certificate.
name: pressline
broker: {commands: true}
buses:
  - name: plcs
    type: opcua
    devices:
      - name: press
        url: opc.tcp://127.0.0.1:4840
        security: none
        variables:
          - {name: force, node: "nsu=urn:press;s=Ram.Force", type: float64, unit: kN, period: 100ms}
          - {name: running, node: "nsu=urn:press;i=1001", type: bool}
          - {name: zone2, node: "nsu=urn:press;s=Die.Temperatures", index: 2, type: float32, unit: °C}
          - {name: strokes_per_minute, node: "nsu=urn:press;s=Ram.Speed", type: uint16, writable: true, min: 0, max: 60}
        methods:
          - {name: load_recipe, object: "nsu=urn:press;s=Press", node: "nsu=urn:press;s=Press.LoadRecipe", argument: int32}
