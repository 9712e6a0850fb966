# The whole system in containers. It needs BUS_PASSWORD and UNLAP_PASSWORD: see docs/how-to/deploying.md.
name: unlap

x-environment: &environment
  UNLAP_REDIS: redis://:${BUS_PASSWORD:?set it in deploy/.env}@bus:6379
  UNLAP_LOG_FORMAT: json

x-container: &container
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {driver: local}  # which rotates, where the default driver fills the disk

x-service: &service
  <<: *container
  image: unlap
  pull_policy: never
  environment: *environment
  tmpfs: [/tmp]
  volumes: ["cache:/cache"]

services:
  bus:
    <<: *container
    image: valkey/valkey:9.1
    user: "999:999"
    command:
      - valkey-server
      - --requirepass
      - ${BUS_PASSWORD:?set it in deploy/.env}
      - --appendonly
      - "yes"
      - --save
      - ""
      - --maxmemory
      - ${BUS_MEMORY:-1gb}
      - --maxmemory-policy
      - noeviction
    ports: ["${BUS_ADDRESS:-127.0.0.1}:6379:6379"]
    volumes: ["bus:/data"]

  bridge:
    <<: *service
    command: [run, bridge, --instrument, /lab/instrument.toml]
    volumes: ["cache:/cache", "spool:/data", "${LAB:-./lab}:/lab"]
    deploy:
      replicas: ${BRIDGES:-1}

  decoder:
    <<: *service
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: [run, decoder]
    deploy:
      replicas: ${DECODERS:-2}

  assigner:
    <<: *service
    command: [run, assigner]

  validator:
    <<: *service
    command: [run, validator]

  alerter:
    <<: *service
    command: [run, alerter]
    environment:
      <<: *environment
      UNLAP_NOTIFY: ${UNLAP_NOTIFY:-}
    volumes: ["cache:/cache", "alerts:/data"]

  recorder:
    <<: *service
    command: [run, recorder]
    volumes: ["cache:/cache", "history:/data"]

  dashboard:
    <<: *service
    command: [run, dashboard, --host, 0.0.0.0]
    environment:
      <<: *environment
      UNLAP_PASSWORD: ${UNLAP_PASSWORD:?set it in deploy/.env}
    ports: ["${DASHBOARD_ADDRESS:-127.0.0.1}:5006:5006"]
    volumes: ["cache:/cache", "history:/data"]

volumes:
  alerts:
  bus:
  cache:
  history:
  spool:
