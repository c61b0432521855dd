#!/usr/bin/env bash
# Usage: [TLS_DIR=FOLDER] dask-scheduler.sh [OPTION…]
# A scheduler for `crowdsource run --scheduler`. It listens on loopback until you pass --host or --interface.
set -euo pipefail

options=(--dashboard-address 127.0.0.1:8787)
[[ " $* " == *" --interface"* ]] || options+=(--host 127.0.0.1)
if [ -n "${TLS_DIR:-}" ]; then
    options+=(--protocol tls --tls-ca-file "$TLS_DIR/ca.pem")
    options+=(--tls-cert "$TLS_DIR/cert.pem" --tls-key "$TLS_DIR/key.pem")
fi

export DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES=1
export DASK_DISTRIBUTED__SCHEDULER__DASHBOARD__TASKS__TASK_STREAM_LENGTH=5000
exec dask scheduler "${options[@]}" "$@"
