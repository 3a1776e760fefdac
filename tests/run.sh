#!/usr/bin/env bash
# Run the tests. --slow adds Slurm, interruptions, installs, a browser and longer training.
# Other arguments go to pytest.

set -euo pipefail
cd "$(dirname "$0")/.."
PULSE_NEEDS=dev
. tools/activate.sh

# One thread a test, since two tests run at once.
OMP_NUM_THREADS=1 exec "$PULSE_PYTHON" -m pytest --numprocesses 2 --dist loadfile -ra "$@"
