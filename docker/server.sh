#!/bin/sh
# The server image's command. Further words are options of `phasecycle serve`.
set -eu
# Numba reads a cache only where it could write one.
if [ ! -w "$NUMBA_CACHE_DIR" ]; then
    kernels=$(mktemp -d)
    cp -R "$NUMBA_CACHE_DIR/." "$kernels"
    export NUMBA_CACHE_DIR="$kernels"
fi
exec phasecycle serve --host "${PHASECYCLE_HOST:-0.0.0.0}" --port "${PHASECYCLE_PORT:-9002}" "$@"
