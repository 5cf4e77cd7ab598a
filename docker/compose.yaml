# The bundled example as a deployment: Mosquitto with TLS, the aggregator, and four agents held to a board's means.
# docs/guides/containers.md gives the commands that prepare ./deployment, ./out and .env.
name: mries

x-confined: &confined
  # The owner of ./deployment, since keys are readable by their owner alone.
  user: ${MRIES_USER:?set MRIES_USER to UID:GID of the owner of ./deployment}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  init: true
  cpus: 1
  restart: unless-stopped
  logging: {driver: local}  # The default driver keeps every line for ever.

x-program: &program
  <<: *confined
  image: mries:local
  pull_policy: never
  tmpfs: [/tmp]
  depends_on: [broker]

x-agent: &agent
  <<: *program
  command: mries-edge /region --broker mqtts://broker:8883 --out /out
  mem_limit: 512m
  memswap_limit: 512m

services:
  broker:
    <<: *confined
    image: ${MRIES_BROKER_IMAGE:-eclipse-mosquitto:2.0.22}
    working_dir: /broker
    entrypoint: [/usr/sbin/mosquitto, -c, mosquitto.conf]
    mem_limit: 128m
    volumes: ["./deployment/broker:/broker:ro"]

  cloud:
    <<: *program
    command: >-
      mries-cloud /cloud --broker mqtts://broker:8883 --out /out
      --status 0.0.0.0:8750 --every 60 ${MRIES_CLOUD_FLAGS:-}
    environment:
      TZ: ${TZ:-UTC}  # Of times without an offset, unless system.toml names a zone.
    networks: [default, status]
    ports: ["127.0.0.1:8750:8750"]
    healthcheck:
      test: [CMD, python3, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8750/health')"]
      interval: 1m
      start_period: 10m
    mem_limit: 256m
    memswap_limit: 256m
    volumes: ["./deployment/cloud:/cloud:ro", "./out/cloud:/out"]

  residential:
    <<: *agent
    volumes: ["./deployment/regions/residential:/region:ro", "./out/residential:/out"]

  office:
    <<: *agent
    volumes: ["./deployment/regions/office:/region:ro", "./out/office:/out"]

  business:
    <<: *agent
    volumes: ["./deployment/regions/business:/region:ro", "./out/business:/out"]

  industrial:
    <<: *agent
    volumes: ["./deployment/regions/industrial:/region:ro", "./out/industrial:/out"]

networks:
  default:
    internal: true
  status:  # Docker publishes no port from an internal network.
