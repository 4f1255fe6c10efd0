# What `run` and `slow` share.
cd "$(dirname "$0")/.."
root=$PWD bin=$PWD/.venv/bin scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export PATH=$PATH:/usr/sbin:/sbin PHASECYCLE_REQUIRE_TOOLS=1 PIP_DISABLE_PIP_VERSION_CHECK=1

if ! command -v g++ bart chromium dciodvfy storescp dcm2niix ismrmrd_generate_cartesian_shepp_logan skopeo pdftotext debugfs | awk 'END { exit NR != 10 }'; then
    as_root=$([ "$(id -u)" = 0 ] || echo sudo)
    $as_root apt-get update -qq
    DEBIAN_FRONTEND=noninteractive $as_root apt-get install -qq -y g++ bart chromium dicom3tools dcmtk dcm2niix ismrmrd-tools skopeo poppler-utils e2fsprogs >/dev/null
fi

find_python_3_10() {
    for candidate in python3.10 "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.10*/bin/python; do
        if "$candidate" -c '' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "Python 3.10 was not found; install it, for instance with pyenv." >&2
    return 1
}

# Run a script of ../shared, where there is one, with the command in the folder $1.
shared() {
    if [ -f "../shared/$2" ]; then
        PATH=$1:$PATH "$1/python" "../shared/$2" "${@:3}"
    else
        echo "SKIPPED: ../shared/$2 is absent, so its checks did not run: ${*:3}"
    fi
}

acceptance() {
    shared "$1" acceptance/check.py "${@:2}"
}

# Install a clone into the folder $1 as the Dockerfile does, on Python 3.10 with the versions that Gadgetron's image pins.
install_with_pins() {
    "$(find_python_3_10)" -m venv "$1"
    "$1/bin/pip" install --quiet -r .ci/gadgetron-pins.txt
    git clone --quiet . "$scratch/source"
    bash "$scratch/source/docker/install.sh" "$1"
    test -f "$1/share/gadgetron/config/phasecycle_auto.xml"
    "$1/bin/pip" install --quiet -c .ci/gadgetron-pins.txt pytest hypothesis distributed twixtools pypulseq
    "$1/bin/pip" list --format=freeze | grep -icxFf .ci/gadgetron-pins.txt | grep -qx 7
    # Without the checkout on the path, the tests see the installed package.
    rm -r "$scratch/source/"{recon,gadgets,phasecycle}
}

test_with_pins() (
    cd "$scratch/source"
    "$1/bin/pytest" "${@:2}"
)

# Run two functions at once. The second's output comes last.
side_by_side() {
    "$2" >"$scratch/second.log" 2>&1 &
    local second=$! status=0
    "$1" &
    wait $! || status=1
    wait $second || status=1
    echo "==== $2"
    cat "$scratch/second.log"
    return $status
}
