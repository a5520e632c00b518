version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocognit
    - gocritic
    - intrange
    - lll
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - usetesting
  settings:
    depguard:
      # A rule covers the packages that its `files` match. In lax mode, `allow` makes exceptions to `deny`.
      rules:
        leaves:
          files: ["${config-path}/internal/**"]
          deny:
            - pkg: github.com/fieldbridge/fieldbridge
              desc: a package in the top-level internal folder imports nothing else of the project
        core:
          files: ["${config-path}/core/**"]
          deny:
            - pkg: github.com/fieldbridge/fieldbridge/transports
              desc: &order imports run one way, cmd → mapping → transports → core
            - pkg: github.com/fieldbridge/fieldbridge/mapping
              desc: *order
            - pkg: github.com/fieldbridge/fieldbridge/cmd
              desc: *order
        transports:
          files: ["${config-path}/transports/**"]
          deny:
            - pkg: github.com/fieldbridge/fieldbridge/mapping
              desc: *order
            - pkg: github.com/fieldbridge/fieldbridge/cmd
              desc: *order
        mapping:
          files: ["${config-path}/mapping/**"]
          deny:
            - pkg: github.com/fieldbridge/fieldbridge/cmd
              desc: *order
        shared-by-transports:
          files: ["${config-path}/transports/internal/**"]
          list-mode: lax
          allow: [github.com/fieldbridge/fieldbridge/transports/internal]
          deny: &other-transports
            - pkg: github.com/fieldbridge/fieldbridge/transports
              desc: transports do not import each other; what they share goes in transports/internal
        canbus:
          files: ["${config-path}/transports/canbus/**"]
          list-mode: lax
          allow:
            - github.com/fieldbridge/fieldbridge/transports/canbus
            - github.com/fieldbridge/fieldbridge/transports/internal
          deny: *other-transports
        cndep:
          files: ["${config-path}/transports/cndep/**"]
          list-mode: lax
          allow:
            - github.com/fieldbridge/fieldbridge/transports/cndep
            - github.com/fieldbridge/fieldbridge/transports/internal
          deny: *other-transports
        computed:
          files: ["${config-path}/transports/computed/**"]
          list-mode: lax
          allow:
            - github.com/fieldbridge/fieldbridge/transports/computed
            - github.com/fieldbridge/fieldbridge/transports/internal
          deny: *other-transports
        modbus:
          files: ["${config-path}/transports/modbus/**"]
          list-mode: lax
          allow:
            - github.com/fieldbridge/fieldbridge/transports/modbus
            - github.com/fieldbridge/fieldbridge/transports/internal
          deny: *other-transports
        opcua:
          files: ["${config-path}/transports/opcua/**"]
          list-mode: lax
          allow:
            - github.com/fieldbridge/fieldbridge/transports/opcua
            - github.com/fieldbridge/fieldbridge/transports/internal
          deny: *other-transports
        parsecs:
          files: ["${config-path}/transports/parsecs/**"]
          list-mode: lax
          allow:
            - github.com/fieldbridge/fieldbridge/transports/parsecs
            - github.com/fieldbridge/fieldbridge/transports/internal
          deny: *other-transports
        serialfsm:
          files: ["${config-path}/transports/serialfsm/**"]
          list-mode: lax
          allow:
            - github.com/fieldbridge/fieldbridge/transports/serialfsm
            - github.com/fieldbridge/fieldbridge/transports/internal
          deny: *other-transports
        text:
          files: ["${config-path}/transports/text/**"]
          list-mode: lax
          allow:
            - github.com/fieldbridge/fieldbridge/transports/text
            - github.com/fieldbridge/fieldbridge/transports/internal
          deny: *other-transports
        baselines:
          files: ["$all", "!${config-path}/e2e/bench/**"]
          deny:
            - pkg: github.com/simonvetter/modbus
              desc: this library is a baseline of the benchmark, and no part of the product
        bus-side:
          files:
            - "${config-path}/core/internal/field/**"
            - "${config-path}/core/internal/producer/**"
            - "${config-path}/core/internal/shm/**"
            - "${config-path}/core/internal/sources/**"
          list-mode: lax
          allow:
            - github.com/fieldbridge/fieldbridge/core/internal/field
            - github.com/fieldbridge/fieldbridge/core/internal/footprint
            - github.com/fieldbridge/fieldbridge/core/internal/producer
            - github.com/fieldbridge/fieldbridge/core/internal/shm
            - github.com/fieldbridge/fieldbridge/core/internal/testplant
          deny:
            - pkg: github.com/fieldbridge/fieldbridge/core/internal
              desc: &upstream nothing upstream may delay a bus, so the bus side imports none of the uplink side
            - pkg: github.com/fieldbridge/fieldbridge/core/gateway
              desc: *upstream
            - pkg: github.com/eclipse/paho
              desc: *upstream
            - pkg: github.com/nats-io
              desc: *upstream
            - pkg: net/http
              desc: *upstream
    gocognit:
      min-complexity: 30
    gocritic:
      enabled-checks: [ruleguard]
      settings:
        ruleguard:
          rules: ${config-path}/internal/lintrules/rules.go
          failOn: all
    lll:
      line-length: 120
    misspell:
      ignore-rules: [mosquitto]
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - std-error-handling
    rules:
      - linters: [lll] # a struct tag cannot be broken
        source: '`\w+:".*"`'
formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes:
        - github.com/fieldbridge/fieldbridge
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
run:
  allow-serial-runners: true
