#!/usr/bin/env bash
# Install this checkout into a Gadgetron environment: install.sh PREFIX
set -euo pipefail
prefix=${1:?usage: install.sh PREFIX, the folder that holds bin/python and share/gadgetron}
source=$(cd "$(dirname "$0")/.." && pwd)
python=$prefix/bin/python

# Other gadgets depend on the versions that are there: a newer ismrmrd, for one, transposes their images.
pins=$(mktemp)
trap 'rm -f "$pins"' EXIT
"$python" -m pip list --format=freeze | grep -iE '^(numpy|scipy|h5py|ismrmrd|xsdata|pyfftw|gadgetron)==' >"$pins" || true
# The CUDA image has the libraries but not the headers, without which CuPy cannot compile its own kernels.
cuda=()
for library in "$prefix"/lib/libnvrtc.so.*.*; do
    if [[ $library =~ \.so\.([0-9]+)\.([0-9]+) ]]; then
        major=${BASH_REMATCH[1]} minor=${BASH_REMATCH[2]} headers=nvidia-cuda-runtime
        if ((major < 13)); then headers+=-cu$major; fi
        cuda=("cupy-cuda${major}x>=13" "$headers==$major.$minor.*")
    fi
done
"$python" -m pip install --quiet --no-cache-dir --constraint "$pins" "$source" "${cuda[@]}"

install -m 755 "$source/docker/replay.sh" "$prefix/bin/phasecycle-replay"
"$prefix/bin/phasecycle" chains --install "$prefix/share/gadgetron/config"
GADGETRON_HOME=$prefix "$prefix/bin/phasecycle" doctor # compiles the CPU kernels into their cache
