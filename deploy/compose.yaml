# Three nodes on one machine, for development: docker compose --file deploy/compose.yaml up
#
# There is no password, so ports are published on loopback only. From the host, use the plain port and the dashboard.
# Cluster-aware clients and cachectl follow the nodes' names, so they belong on this network.
name: ringcache

x-node: &node
  build: { context: .., dockerfile: deploy/Dockerfile }
  environment:
    RINGCACHE_SEEDS: node-1:7400,node-2:7400,node-3:7400
    RINGCACHE_ALLOW_UNAUTHENTICATED: "true"
    RINGCACHE_PERSISTENCE: snapshot
  mem_limit: 1g
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 1m
  healthcheck:
    test: [CMD, cachectl, exec, PING]
    interval: 5s

services:
  node-1:
    <<: *node
    command: [--advertise=node-1, --name=node-1]
    ports: ["127.0.0.1:6379:6379", "127.0.0.1:7402:7402"]
    volumes: [node-1:/var/lib/ringcache]
  node-2:
    <<: *node
    command: [--advertise=node-2, --name=node-2]
    volumes: [node-2:/var/lib/ringcache]
  node-3:
    <<: *node
    command: [--advertise=node-3, --name=node-3]
    volumes: [node-3:/var/lib/ringcache]

volumes:
  node-1:
  node-2:
  node-3:
