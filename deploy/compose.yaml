# A scheduled survey on one host. Set these, for example in deploy/.env, then `docker compose up --build`:
#   COADDS, RUNS          folders of the host
#   POSTGRES_PASSWORD     letters and digits, as it becomes part of a URL
#   PREFECT_LOGIN         user:password for the Prefect UI
#   CRON, RUN_AS          optional: when to run, and the uid:gid that owns RUNS
# The scheduler makes its TLS keys in RUNS/.tls, which only RUN_AS can read.
name: crowdsource

x-crowdsource: &crowdsource
  build: { context: .., dockerfile: deploy/Dockerfile }
  user: ${RUN_AS:-1000:1000}
  init: true
  restart: unless-stopped
  environment: { TLS_DIR: /runs/.tls }
  volumes:
    - ${COADDS:?}:/coadds:ro
    - ${RUNS:?}:/runs

services:
  database:
    image: postgres:15
    restart: unless-stopped
    environment: { POSTGRES_USER: prefect, POSTGRES_PASSWORD: "${POSTGRES_PASSWORD:?}" }
    volumes: [database:/var/lib/postgresql/data]
    healthcheck: { test: [CMD, pg_isready, -h, 127.0.0.1, -U, prefect], interval: 5s }

  prefect:
    <<: *crowdsource
    command: [prefect-server.sh, --host, 0.0.0.0]
    environment:
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://prefect:${POSTGRES_PASSWORD:?}@database/prefect
      PREFECT_SERVER_API_AUTH_STRING: ${PREFECT_LOGIN:?}
    ports: [127.0.0.1:4200:4200]
    depends_on: { database: { condition: service_healthy } }

  scheduler:
    <<: *crowdsource
    command: [dask-scheduler.sh, --host, scheduler, --dashboard-address, 0.0.0.0:8787]
    ports: [127.0.0.1:8787:8787]

  workers:
    <<: *crowdsource
    command: [dask-worker.sh, tls://scheduler:8786]
    depends_on: [scheduler]

  schedule:
    <<: *crowdsource
    command: [crowdsource, schedule, --config, /survey.toml, --cron, "${CRON:-0 2 1 * *}"]
    environment:
      TLS_DIR: /runs/.tls
      PREFECT_API_URL: http://prefect:4200/api
      PREFECT_API_AUTH_STRING: ${PREFECT_LOGIN:?}
    configs: [{ source: survey, target: /survey.toml }]
    depends_on: [prefect, workers]

configs:
  survey:
    content: |
      coadds = "/coadds"
      tiles = "all"
      out = "/runs"
      cluster.scheduler = "tls://scheduler:8786"

volumes:
  database:
