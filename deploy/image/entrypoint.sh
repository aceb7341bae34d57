#!/bin/sh
# Runs `streamsvc ARGUMENTS`, or `dask ...` for the parts of a cluster.
set -eu

# numba reads a cache only where it can also write, and the root file system may be read-only.
cp -R /opt/streamsvc/kernels/. "$NUMBA_CACHE_DIR" 2>/dev/null ||
    echo "$NUMBA_CACHE_DIR is not writable, so the kernels are compiled anew. Mount a tmpfs on /tmp." >&2

NUMBA_CPU_NAME=$(sh /opt/streamsvc/best_cpu.sh)
export NUMBA_CPU_NAME

[ "${1-}" = dask ] || set -- streamsvc "$@"
exec "$@"
