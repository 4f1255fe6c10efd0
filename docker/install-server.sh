#!/bin/sh
# Install this checkout's server into /opt/phasecycle, with its kernels compiled: install-server.sh [MORE PACKAGES]
set -eu
source=$(cd "$(dirname "$0")/.." && pwd) prefix=/opt/phasecycle
python3 -m venv $prefix
export PATH=$prefix/bin:$PATH PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1

# The server needs nothing that only Gadgetron, reports, studies, NIfTI or your own priors do.
pip install --quiet --no-deps "$source"
cd $prefix
python -c 'from importlib.metadata import requires; print(*requires("phasecycle"), sep="\n")' |
    grep -viE 'extra ==|^(filelock|gadgetron|matplotlib|nibabel|openpyxl|rich|sigpy)' >requirements.txt
pip install --quiet --no-warn-conflicts -r requirements.txt "$@"
pip uninstall --quiet -y pip setuptools
packages=$(python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
find "$packages/numba" "$packages/numpy" "$packages/scipy" "$packages/pywt" -type d -name tests -prune -exec rm -r {} +
install -m 755 "$source/docker/server.sh" bin/phasecycle-server
install -m 644 "$source/docker/healthy.py" healthy.py

# Numba ties a kernel to its source's time, of which a layer keeps only whole seconds.
find "$packages/recon" -name '*.py' -exec touch -d "@$(date +%s)" {} +
python -m compileall -q "$packages/recon"
for processor in x86-64-v3 x86-64; do
    PHASECYCLE_PORTABLE_KERNELS=1 NUMBA_CPU_NAME=$processor NUMBA_CACHE_DIR=$prefix/kernels \
        python -c 'from phasecycle.doctor import warm_up; warm_up()'
done
