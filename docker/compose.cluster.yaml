# Three replicas of one shard, on NATS servers of yours. Any of them takes any call.
#   openssl rand -hex 32 > docker/admin-tokens
#   NATS_URLS=nats://HOST:4222,... NATS_MONITORS=http://HOST:8222,... docker compose -f docker/compose.cluster.yaml up
name: oftener-cluster

x-container: &container
  image: oftener:0.2.0
  # The service oracle-1 builds the image for all. Several builds of one tag at once can fail.
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-server: &server
  <<: *container
  environment:
    OFTENER_ADMIN_TOKEN_FILE: /run/secrets/admin-tokens
    OFTENER_ORACLE: unix:/run/oftener/oracle.sock
    OFTENER_REDIS_LISTEN: 0.0.0.0:6379
    OFTENER_NATS: ${NATS_URLS:?name your NATS servers, such as nats://nats.example.com:4222}
    OFTENER_NATS_MONITOR: ${NATS_MONITORS:-}
    OFTENER_NATS_REPLICAS: ${NATS_REPLICAS:-3}
  secrets: [admin-tokens]
  stop_grace_period: 20s
  healthcheck:
    test: [CMD, oftener, list, --token-file, /run/secrets/admin-tokens]

x-oracle: &oracle
  <<: *container
  command: [oracle]
  environment:
    OFTENER_ORACLE_LISTEN: unix:/run/oftener/oracle.sock
  network_mode: none
  healthcheck:
    test: [CMD, oftener, oracle, --check]
    interval: 5s

services:
  server-1:
    <<: *server
    ports: ["127.0.0.1:7411:7411", "127.0.0.1:7412:7412", "127.0.0.1:${REDIS_PORT:-6379}:6379"]
    volumes: ["data-1:/var/lib/oftener", "socket-1:/run/oftener"]
    depends_on: { oracle-1: { condition: service_healthy } }
  oracle-1:
    <<: *oracle
    build: { context: .., dockerfile: docker/Dockerfile }
    volumes: ["socket-1:/run/oftener"]

  server-2:
    <<: *server
    ports: ["127.0.0.1:7421:7411", "127.0.0.1:7422:7412", "127.0.0.1:7423:6379"]
    volumes: ["data-2:/var/lib/oftener", "socket-2:/run/oftener"]
    depends_on: { oracle-2: { condition: service_healthy } }
  oracle-2:
    <<: *oracle
    volumes: ["socket-2:/run/oftener"]

  server-3:
    <<: *server
    ports: ["127.0.0.1:7431:7411", "127.0.0.1:7432:7412", "127.0.0.1:7433:6379"]
    volumes: ["data-3:/var/lib/oftener", "socket-3:/run/oftener"]
    depends_on: { oracle-3: { condition: service_healthy } }
  oracle-3:
    <<: *oracle
    volumes: ["socket-3:/run/oftener"]

secrets:
  admin-tokens:
    file: admin-tokens

volumes:
  data-1:
  socket-1:
  data-2:
  socket-2:
  data-3:
  socket-3:
