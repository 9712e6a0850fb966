# Replaces the bus of compose.yaml with a cluster of three primaries and their replicas.
# Give it as a second --file: see docs/how-to/deploying.md.

x-valkey: &valkey
  image: valkey/valkey:9.1
  user: "999:999"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {driver: local}

x-node: &node
  <<: *valkey
  restart: unless-stopped
  command:
    - valkey-server
    - --requirepass
    - ${BUS_PASSWORD:?set it in deploy/.env}
    - --masterauth
    - ${BUS_PASSWORD:?set it in deploy/.env}
    - --appendonly
    - "yes"
    - --save
    - ""
    - --maxmemory
    - ${BUS_MEMORY:-1gb}
    - --maxmemory-policy
    - noeviction
    - --cluster-enabled
    - "yes"
    - --cluster-node-timeout
    - "5000"

services:
  bus:
    deploy: {replicas: 0}

  # Every node answers to the name "bus". Their addresses are fixed, since they find each other by address.
  bus-1:
    <<: *node
    volumes: ["bus-1:/data"]
    networks: {default: {aliases: [bus], ipv4_address: 172.29.79.11}}
  bus-2:
    <<: *node
    volumes: ["bus-2:/data"]
    networks: {default: {aliases: [bus], ipv4_address: 172.29.79.12}}
  bus-3:
    <<: *node
    volumes: ["bus-3:/data"]
    networks: {default: {aliases: [bus], ipv4_address: 172.29.79.13}}
  bus-4:
    <<: *node
    volumes: ["bus-4:/data"]
    networks: {default: {aliases: [bus], ipv4_address: 172.29.79.14}}
  bus-5:
    <<: *node
    volumes: ["bus-5:/data"]
    networks: {default: {aliases: [bus], ipv4_address: 172.29.79.15}}
  bus-6:
    <<: *node
    volumes: ["bus-6:/data"]
    networks: {default: {aliases: [bus], ipv4_address: 172.29.79.16}}

  # Joins the nodes the first time, and then ends.
  bus-create:
    <<: *valkey
    restart: on-failure
    depends_on: [bus-1, bus-2, bus-3, bus-4, bus-5, bus-6]
    environment:
      REDISCLI_AUTH: ${BUS_PASSWORD:?set it in deploy/.env}
    command:
      - sh
      - -c
      - >-
        valkey-cli --cluster check bus-1:6379 ||
        valkey-cli --cluster create bus-1:6379 bus-2:6379 bus-3:6379 bus-4:6379 bus-5:6379 bus-6:6379
        --cluster-replicas 1 --cluster-yes

networks:
  default:
    ipam:
      config: [{subnet: 172.29.79.0/24, ip_range: 172.29.79.128/25}]

volumes:
  bus-1:
  bus-2:
  bus-3:
  bus-4:
  bus-5:
  bus-6:
