#!/usr/bin/env bash
# local/data.sh SETTINGS OUT TARGET HELD_OUT writes {train,test}_{noisy,noise} below OUT.
# For another corpus of tagged clips, set its folder in db.sh, and its audio and table here.

set -euo pipefail
. ./db.sh

exec pulse corpus esc50 --conf "$1" --out "$2" "--target=$3" "--held-out=$4" \
    "--esc50=$ESC50" ${ESC50_URL:+"--esc50-url=$ESC50_URL"} \
    --recordings audio --labels meta/esc50.csv
