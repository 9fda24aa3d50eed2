# A server and four devices, paced as the catalogue's machines on Wi-Fi, on the bundled digits.
# The run lands in ./runs, and each device's model and receipt in ./devices.
# scripts/testbed.py chooses other devices and their data. docs/deployment.md has the settings.

x-image: &image
  image: mecfl-testbed
  pull_policy: never
  init: true

x-names: &names
  MECFL_DEVICES: laptop-1 pi4-1 pi4-2 pi5-1  # each starts with its kind

x-device: &device
  <<: *image
  command: device join=/invite/device.join once=true disclose=true out=/out ${MECFL_DEVICE_ARGS:-}
  depends_on:
    server: {condition: service_healthy}

services:
  # Invites the devices, and hands the folders that Docker makes as root to the image's user.
  setup:
    <<: *image
    build: .
    user: root
    network_mode: none
    entrypoint: compose-setup
    environment: *names
    volumes:
      - ./runs:/work/runs
      - ./devices:/work/devices
      - keys:/state
      - laptop-1:/invite/laptop-1
      - pi4-1:/invite/pi4-1
      - pi4-2:/invite/pi4-2
      - pi5-1:/invite/pi5-1

  server:
    <<: *image
    depends_on:
      setup: {condition: service_completed_successfully}
    entrypoint: compose-server
    environment:
      <<: *names
      MECFL_ARGS: ${MECFL_ARGS:-}
    ports:
      - 127.0.0.1:${MECFL_PAGE_PORT:-9094}:${MECFL_PAGE_PORT:-9094}  # the live report
    command: ["server.page_host=0.0.0.0", "server.page_port=${MECFL_PAGE_PORT:-9094}"]
    volumes: ["./runs:/work/runs", "keys:/state"]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 9092))"]
      interval: 2s
      start_period: 60s

  laptop-1:
    <<: *device
    volumes: ["laptop-1:/invite:ro", "./devices/laptop-1:/out", "laptop-1-state:/state"]
  pi4-1:
    <<: *device
    volumes: ["pi4-1:/invite:ro", "./devices/pi4-1:/out", "pi4-1-state:/state"]
  pi4-2:
    <<: *device
    volumes: ["pi4-2:/invite:ro", "./devices/pi4-2:/out", "pi4-2-state:/state"]
  pi5-1:
    <<: *device
    volumes: ["pi5-1:/invite:ro", "./devices/pi5-1:/out", "pi5-1-state:/state"]

volumes:
  keys:
  laptop-1:
  pi4-1:
  pi4-2:
  pi5-1:
  # Each device's records of exposure and privacy, which must outlast its container.
  laptop-1-state:
  pi4-1-state:
  pi4-2-state:
  pi5-1-state:
