# A server and four unlike devices, paced, on the bundled digits. Results land in ./runs.
# MECFL_ARGS="policy=optimal rounds=5" docker compose up   passes settings to the server.
# To add a device, copy the three places marked "each device".

x-image: &image
  image: mecfl-testbed
  pull_policy: never
  init: true

x-device: &device
  <<: *image
  depends_on:
    server: {condition: service_healthy}
  healthcheck:  # it has a connection to the server's port, 9092 = 0x2384
    test: [CMD, grep, -q, ":2384 01 ", /proc/net/tcp]
    interval: 2s
    start_period: 60s

services:
  # Hands ./runs and the invitation volumes, which Docker makes as root, to the image's user.
  setup:
    <<: *image
    build: .
    user: root
    network_mode: none
    entrypoint: [sh, -c, "chown mecfl /invite/* && chmod 700 /invite/* && chmod a+rwx /work/runs"]
    volumes: &server-volumes
      - ./runs:/work/runs
      - keys:/state
      - laptop:/invite/laptop  # each device
      - phone:/invite/phone
      - pi:/invite/pi
      - sensor:/invite/sensor

  server:
    <<: *image
    depends_on:
      setup: {condition: service_completed_successfully}
    entrypoint: compose-server
    environment:
      MECFL_ARGS: ${MECFL_ARGS:-}
    ports:
      - 127.0.0.1:${MECFL_PAGE_PORT:-9094}:${MECFL_PAGE_PORT:-9094}  # the live report
    command: ["server.page_host=0.0.0.0", "server.page_port=${MECFL_PAGE_PORT:-9094}"]
    volumes: *server-volumes
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 9093))"]
      interval: 2s
      start_period: 60s

  laptop:  # each device
    <<: *device
    command: device join=/invite/device.join once=true cpu_ghz=2.4 budget_j=150
    volumes: ["laptop:/invite:ro"]
  phone:
    <<: *device
    command: device join=/invite/device.join once=true cpu_ghz=1.8 budget_j=60
    volumes: ["phone:/invite:ro"]
  pi:
    <<: *device
    command: device join=/invite/device.join once=true cpu_ghz=1.5 budget_j=30
    volumes: ["pi:/invite:ro"]
  sensor:
    <<: *device
    command: device join=/invite/device.join once=true cpu_ghz=1.0 budget_j=10
    volumes: ["sensor:/invite:ro"]

volumes:
  keys:
  laptop:  # each device
  phone:
  pi:
  sensor:
