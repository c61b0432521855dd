#!/usr/bin/env bash
# Usage: [TLS_DIR=FOLDER] dask-worker.sh SCHEDULER [OPTION…]
# A one-thread worker for each core of this machine; pass --nworkers for fewer.
set -euo pipefail

options=(--nworkers "$(nproc)" --nthreads 1 --preload flows.worker_setup)
options+=(--no-dashboard --dashboard-address 127.0.0.1:0)
if [ -n "${TLS_DIR:-}" ]; then
    options+=(--tls-ca-file "$TLS_DIR/ca.pem" --tls-cert "$TLS_DIR/cert.pem" --tls-key "$TLS_DIR/key.pem")
fi

# Dask's default returns every freed array to the system, and the fit then pays for the page faults.
export MALLOC_TRIM_THRESHOLD_=536870912 MALLOC_MMAP_MAX_=0
# With one heap, the merge uses again what the fit has freed.
export MALLOC_ARENA_MAX=1 ARROW_DEFAULT_MEMORY_POOL=system
# A paused worker waits for its results to be spilled to disk, and ours hold almost none.
export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=${DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE:-False}
exec dask worker "${options[@]}" "$@"
