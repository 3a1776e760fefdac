#!/usr/bin/env bash
# local/data.sh SETTINGS OUT writes {train,valid,test}_{clean,noise} below OUT.

set -euo pipefail
. ./db.sh

exec pulse corpus librispeech --conf "$1" --out "$2" \
    "--speech=$MINI_LIBRISPEECH" ${MINI_LIBRISPEECH_URL:+"--speech-url=$MINI_LIBRISPEECH_URL"} \
    "--demand=$DEMAND" ${DEMAND_URL:+"--demand-url=$DEMAND_URL"}
