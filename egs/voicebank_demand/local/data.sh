#!/usr/bin/env bash
# local/data.sh SETTINGS OUT writes {train,valid,test}_noisy and train_noise below OUT.

set -euo pipefail
. ./db.sh

exec pulse corpus voicebank --conf "$1" --out "$2" "--speech=$VOICEBANK_DEMAND" \
    ${VOICEBANK_DEMAND_URL:+"--voicebank-url=$VOICEBANK_DEMAND_URL"}
