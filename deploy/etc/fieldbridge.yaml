# yaml-language-server: $schema=/usr/share/fieldbridge/docs/fieldbridge.schema.json
#
# As installed, this plays a recording to the embedded broker, and touches no device.
# /usr/share/fieldbridge/docs/start/guide.md leads from here to your own. After an edit:
#
#   fieldbridge check /etc/fieldbridge/fieldbridge.yaml
#   systemctl reload fieldbridge
name: gateway
state_dir: /var/lib/fieldbridge

# uplinks:
#   - name: cloud
#     url: mqtts://broker.example.com:8883
#     user: gateway
#     password: ${BROKER_PASSWORD}   # from /etc/fieldbridge/environment

buses:
  - name: recording
    type: can
    interface: replay:///usr/share/fieldbridge/examples/replay/compressor.log
    loop: true
    bitrate: 250000
    devices:
      - name: compressor
        dbc: /usr/share/fieldbridge/examples/replay/compressor.dbc
