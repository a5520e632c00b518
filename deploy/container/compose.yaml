# docker compose -f deploy/container/compose.yaml up --build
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

volumes:
  state:
