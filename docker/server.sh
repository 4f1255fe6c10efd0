#!/bin/sh
# The server image's command. Further words are options of `phasecycle serve`.
set -eu
# Numba reads a cache only where it could write one.
if [ ! -w "$NUMBA_CACHE_DIR" ]; then
    if kernels=$(mktemp -d || mktemp -d -p /dev/shm) && cp -R "$NUMBA_CACHE_DIR/." "$kernels"; then
        export NUMBA_CACHE_DIR="$kernels"
    else
        echo "warning: Nothing is writable, so the kernels are compiled anew; give the container a writable /tmp." >&2
    fi
fi
exec phasecycle serve --host "${PHASECYCLE_HOST:-0.0.0.0}" --port "${PHASECYCLE_PORT:-9002}" "$@"
