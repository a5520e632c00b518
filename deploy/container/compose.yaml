# docker compose -f deploy/container/compose.yaml up --build
#
# The image holds the binary, the public certificate authorities and the default configuration,
# and runs as user 65532. Its health check asks 127.0.0.1:8080: set FIELDBRIDGE_URL if the console
# is elsewhere, and FIELDBRIDGE_CA if it has TLS.
#
# Without the host's network there is no CAN. The console and the embedded broker must then listen
# beyond loopback, and so need a token and a login.
services:
  fieldbridge:
    image: fieldbridge
    build:
      context: ../..
      dockerfile: deploy/container/Containerfile
    restart: unless-stopped
    stop_grace_period: 30s   # the uplinks drain, and spool the rest
    network_mode: host       # CAN interfaces exist only in the host's network
    volumes:
      - ../etc:/etc/fieldbridge:ro   # the folder with your fieldbridge.yaml and DBC files
      - state:/var/lib/fieldbridge

    # SCHED_FIFO and mlockall need these two limits, and no capability.
    # A rootless engine cannot raise them above its user's own.
    ulimits:
      rtprio: 99
      memlock: -1
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    read_only: true
    tmpfs: [/tmp]            # only the demo uses it
    logging:
      driver: json-file
      options: {max-size: 10m, max-file: "3"}

    # Serial and SPI devices, and the host's numbers of their groups (getent group dialout spi):
    # devices: [/dev/ttyUSB0, /dev/spidev0.0]
    # group_add: ["20"]
    # A container gets a device as it was at the start. For an adapter that may be replugged,
    # mount /dev and allow its major number with device_cgroup_rules, or use the package instead.

volumes:
  state:
