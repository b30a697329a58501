# docker compose -f deploy/compose.yaml up --build
x-process: &process
  image: aff-onboard
  pull_policy: never
  restart: unless-stopped
  stop_grace_period: 5s
  cap_drop: [ALL]
  volumes: ["keys:/etc/aff/keys:ro", "state:/var/lib/aff"]
  depends_on:
    keygen: { condition: service_completed_successfully }

services:
  keygen:
    image: aff-onboard
    build: { context: .., dockerfile: deploy/Dockerfile }
    volumes: ["keys:/etc/aff/keys"]
    command: keygen --formation /etc/aff/formation.toml --out /etc/aff/keys
  simulator:
    <<: *process
    command: sim paper --formation /etc/aff/formation.toml --keys /etc/aff/keys
  filter-a:
    <<: *process
    command: filter --formation /etc/aff/formation.toml --craft A --state-dir /var/lib/aff --keys /etc/aff/keys
  filter-b:
    <<: *process
    command: filter --formation /etc/aff/formation.toml --craft B --state-dir /var/lib/aff --keys /etc/aff/keys
  filter-c:
    <<: *process
    command: filter --formation /etc/aff/formation.toml --craft C --state-dir /var/lib/aff --keys /etc/aff/keys
  recorder:
    <<: *process
    command: record --formation /etc/aff/formation.toml --out /var/lib/aff/recording --keys /etc/aff/keys

volumes:
  keys:
  state:
