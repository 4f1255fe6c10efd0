#!/usr/bin/env bash
# Start Gadgetron, replay one file through it, and stop it: phasecycle-replay IN -o OUT [options of `phasecycle send`]
set -euo pipefail
port=${REPLAY_PORT:-9002}
if (exec 3<>"/dev/tcp/127.0.0.1/$port" && printf '\004\000' >&3) 2>/dev/null; then
    echo "Another program listens on port $port, and would get the scan; set REPLAY_PORT to a free one." >&2
    exit 1
fi
${REPLAY_SERVER:-gadgetron} --port "$port" &
server=$!
trap 'kill "$server" 2>/dev/null || true' EXIT

until (exec 3<>"/dev/tcp/127.0.0.1/$port" && printf '\004\000' >&3) 2>/dev/null; do # an MRD CLOSE
    if ! kill -0 "$server" 2>/dev/null || ((SECONDS > 300)); then
        echo "The server did not start listening; see its log above." >&2
        exit 1
    fi
    sleep 0.2
done
phasecycle send "$@" --port "$port"
