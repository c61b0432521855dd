#!/usr/bin/env bash
# Usage: prefect-server.sh [OPTION…]
# A Prefect server on PostgreSQL, behind a password. It listens on loopback until you pass --host.
set -euo pipefail

: "${PREFECT_SERVER_DATABASE_CONNECTION_URL:?set it to postgresql+asyncpg://USER:PASSWORD@HOST/DATABASE}"
: "${PREFECT_SERVER_API_AUTH_STRING:?set it to USER:PASSWORD, which clients give as PREFECT_API_AUTH_STRING}"
export PREFECT_SERVER_ANALYTICS_ENABLED=false DO_NOT_TRACK=1 PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT=false
export PREFECT_SERVER_UI_API_URL=${PREFECT_SERVER_UI_API_URL:-/api}
export PREFECT_API_URL=${PREFECT_API_URL:-http://127.0.0.1:4200/api}
exec prefect server start --host 127.0.0.1 "$@"
