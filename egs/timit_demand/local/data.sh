#!/usr/bin/env bash
# local/data.sh SETTINGS OUT [MIX_LISTS] writes Kaldi data directories below OUT: train_noise,
# with train_clean (to be mixed) or train_noisy, and any of the same for valid and test.
# For your own corpus the whole script can be:
#   [ "$1" = --check ] || exec pulse prepare --noisy FOLDER --noise FOLDER "$2"
# --check comes first, before anything is installed or downloaded.

set -euo pipefail
. ./db.sh

if [ -z "$TIMIT" ]; then
    echo "ERROR: db.sh: TIMIT is not set. It is licensed, so it cannot be downloaded:" \
        "get it from https://catalog.ldc.upenn.edu/LDC93S1 and set TIMIT to its folder." \
        "With no licence, run egs/librispeech_demand/run.sh or egs/demo/run.sh." >&2
    exit 1
fi
[ "$1" != --check ] || exit 0

exec pulse corpus timit --conf "$1" --out "$2" "--speech=$TIMIT" "--demand=$DEMAND" \
    ${DEMAND_URL:+"--demand-url=$DEMAND_URL"} ${3:+"--mix-lists=$3"}
