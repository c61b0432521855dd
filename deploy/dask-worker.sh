#!/usr/bin/env bash
# Usage: [TLS_DIR=FOLDER] dask-worker.sh tls://SCHEDULER:PORT [OPTION…]
# A one-thread worker for each core of this machine; pass --nworkers for fewer.
# It needs the keys of its scheduler in TLS_DIR.
set -euo pipefail

options=(--nworkers "$(nproc)" --nthreads 1 --preload flows.worker_setup)
options+=(--no-dashboard --dashboard-address 127.0.0.1:0)
keys=${TLS_DIR:-${XDG_CONFIG_HOME:-$HOME/.config}/crowdsource/tls}
[ -r "$keys/key.pem" ] || { echo "$keys: no keys; copy those that dask-scheduler.sh made, or set TLS_DIR" >&2; exit 2; }
options+=(--tls-ca-file "$keys/ca.pem" --tls-cert "$keys/cert.pem" --tls-key "$keys/key.pem")
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True

# Dask's default returns every freed array to the system, and the fit then pays for the page faults.
export MALLOC_TRIM_THRESHOLD_=536870912 MALLOC_MMAP_MAX_=0
# With one heap, the merge uses again what the fit has freed.
export MALLOC_ARENA_MAX=1 ARROW_DEFAULT_MEMORY_POOL=system
# A paused worker waits for its results to be spilled to disk, and ours hold almost none.
export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=${DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE:-False}
exec dask worker "${options[@]}" "$@"
