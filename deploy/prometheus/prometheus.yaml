# A Prometheus on the gateway's own machine. For another machine, have the console listen
# beyond loopback with a token, and give the same token here.
rule_files: [alerts.yaml]

scrape_configs:
  - job_name: fieldbridge   # FieldbridgeDown looks for this name
    scrape_interval: 15s
    static_configs:
      - targets: ["127.0.0.1:8080"]
    # authorization: {credentials_file: fieldbridge.token}
