# shellcheck shell=bash
# Chooses the Python. Add what your site needs, such as "module load".
. utils/../tools/activate.sh
export PATH="$PWD/utils:$PATH"
