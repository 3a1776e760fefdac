# shellcheck shell=bash
# Chooses the Python. Add what your site needs, such as "module load".
if [ -f ../../tools/activate.sh ] && [ -d ../../pulse ]; then
    # shellcheck source=/dev/null
    . ../../tools/activate.sh
elif [ -z "${PULSE_PYTHON:-}" ]; then
    # A copy outside the checkout takes the active Python, or the one that make noted here.
    if python3 -c 'import pulse.bin' 2>/dev/null; then
        PULSE_PYTHON=$(command -v python3)
    elif [ -f .python ]; then
        PULSE_PYTHON=$(cat .python)
    else
        echo "ERROR: $PWD/path.sh: python3 lacks PULSE; run 'make -C tools' in the checkout," \
            "and export PULSE_PYTHON=CHECKOUT/tools/venv/bin/python" >&2
        return 1
    fi
fi
export PULSE_PYTHON PATH="$PWD/utils:$PATH"
