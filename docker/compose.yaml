# openssl rand -hex 32 > docker/admin-tokens && docker compose -f docker/compose.yaml up
name: oftener

x-container: &container
  image: oftener:0.2.0
  # The service oracle builds the image for all. Several builds of one tag at once can fail.
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  server:
    <<: *container
    environment:
      OFTENER_ADMIN_TOKEN_FILE: /run/secrets/admin-tokens
      OFTENER_ORACLE: unix:/run/oftener/oracle.sock
      OFTENER_REDIS_LISTEN: 0.0.0.0:6379
    secrets: [admin-tokens]
    ports: ["127.0.0.1:7411:7411", "127.0.0.1:7412:7412", "127.0.0.1:${REDIS_PORT:-6379}:6379"]
    volumes: ["data:/var/lib/oftener", "socket:/run/oftener"]
    stop_grace_period: 20s
    healthcheck:
      test: [CMD, oftener, list, --token-file, /run/secrets/admin-tokens]
    depends_on:
      oracle:
        condition: service_healthy

  oracle:
    <<: *container
    build: { context: .., dockerfile: docker/Dockerfile }
    command: [oracle]
    environment:
      OFTENER_ORACLE_LISTEN: unix:/run/oftener/oracle.sock
    network_mode: none
    volumes: ["socket:/run/oftener"]
    healthcheck:
      test: [CMD, oftener, oracle, --check]
      interval: 5s

secrets:
  admin-tokens:
    file: admin-tokens

volumes:
  data:
  socket:
