#!/usr/bin/env bash
# Put a Windows Python with PULSE's dependencies (2 GB) into a folder, for tests/test_windows.py.
# Needs micromamba, and Debian's wine and wine64.
set -euo pipefail

folder=$(realpath -m "${1:?usage: $0 FOLDER}")
python=${PULSE_PYTHON:-$(dirname "$0")/venv/bin/python}

install() {
    "$python" -m pip install --quiet --no-compile --target "$folder/python/Lib/site-packages" \
        --platform win_amd64 --python-version 3.11 "$@"
}

[ -e "$folder/python/python.exe" ] ||
    micromamba create -y -q -p "$folder/python" --platform win-64 -c conda-forge python=3.11
# pip reads the markers for Linux: it would add CUDA to torch, and leave out tqdm's colorama.
install --no-deps torch torchaudio fast_bss_eval
install --only-binary :all: av colorama filelock fsspec jinja2 kaldiio matplotlib networkx numpy \
    onnx onnxruntime packaging psutil pystoi pyyaml scipy soundfile sympy tqdm typing_extensions

export WINEPREFIX=$folder/prefix WINEDEBUG=-all WINEDLLOVERRIDES='mscoree,mshtml='
wine winecfg -v win10
wineserver -w
echo "Now: PULSE_WINE=$folder tests/run.sh --slow tests/test_windows.py"
