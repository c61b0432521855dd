#!/usr/bin/env bash
# Usage: [TLS_DIR=FOLDER] dask-scheduler.sh [OPTION…]
# A scheduler for `crowdsource run --scheduler tls://…`. It listens on loopback until you pass --host or --interface.
# It admits only those who have the keys in TLS_DIR, and makes them if that folder is absent.
set -euo pipefail

keys=${TLS_DIR:-${XDG_CONFIG_HOME:-$HOME/.config}/crowdsource/tls}
[ -e "$keys" ] || "$(dirname "$0")/make-certificates.sh" "$keys"

options=(--dashboard-address 127.0.0.1:8787 --preload flows.scheduler_setup)
[[ " $* " == *" --interface"* ]] || options+=(--host 127.0.0.1)
options+=(--protocol tls --tls-ca-file "$keys/ca.pem" --tls-cert "$keys/cert.pem" --tls-key "$keys/key.pem")

export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES=1
export DASK_DISTRIBUTED__SCHEDULER__DASHBOARD__TASKS__TASK_STREAM_LENGTH=5000
exec dask scheduler "${options[@]}" "$@"
