# shellcheck shell=bash
# Source this to set PULSE_PYTHON: the active Python if it has the project, or else tools/venv,
# which is built on first use. With PULSE_NEEDS=dev, it must have the test tools too.

_tools=$(cd -P "$(dirname "${BASH_SOURCE[0]}")" && pwd)

_has_project() {
    "$1" -I - "${PULSE_NEEDS:-}" 2>/dev/null <<'PYTHON'
import sys
from importlib.metadata import version

for name in ["pulse-se", *(["pytest-xdist", "hypothesis", "lhotse"] if sys.argv[1] else [])]:
    version(name)
PYTHON
}

if [ -z "${PULSE_PYTHON:-}" ]; then
    if _has_project python3; then
        PULSE_PYTHON=$(command -v python3)
    else
        if ! make -qC "$_tools" "venv/.${PULSE_NEEDS:-base}" >/dev/null; then
            echo "Building $_tools/venv; this takes a few minutes, once" >&2
            make -C "$_tools" "venv/.${PULSE_NEEDS:-base}" >&2 || return 1
        fi
        PULSE_PYTHON=$_tools/venv/bin/python
    fi
fi
export PULSE_PYTHON
