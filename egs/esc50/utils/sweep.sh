#!/usr/bin/env bash
# Run a recipe over configurations, seeds, priors, learning rates and lengths, and gather one table.
# Call it in the recipe's folder. What follows "--" goes to run.sh:
#   utils/sweep.sh --seeds "0 1" --priors "0.5 0.7" --confs pulse_cpu -- --backend slurm

set -euo pipefail

confs="pulse supervised mixit pulse_unweighted pulse_unbiased" # names of files in conf/
seeds="0 1 2 3 4" # seeds to take the mean over
priors=           # priors to try, in place of each file's own
rates=            # learning rates to try, in place of each file's own
steps=            # numbers of steps to try, in place of each file's own
train_args=       # more settings for every run
name=sweep        # the table is exp/NAME.md, and the tags start with NAME

_own=(--name "$name")
while [[ $# -gt 0 && $1 != -- ]]; do _own+=("$1") && shift; done
_for_recipe=(--stage 0 "${@:2}")
set -- "${_own[@]}"
. utils/parse_options.sh
# shellcheck source=/dev/null
. ./path.sh

experiments=()
for conf in $confs; do
    for prior in ${priors:-own}; do
        for rate in ${rates:-own}; do
            for length in ${steps:-own}; do
                row=$conf flags=$train_args
                [ "$prior" = own ] || row+=-prior$prior flags+=" --prior $prior"
                [ "$rate" = own ] || row+=-rate$rate flags+=" --learning-rate $rate"
                [ "$length" = own ] || row+=-steps$length flags+=" --steps $length"
                for seed in $seeds; do
                    ./run.sh "${_for_recipe[@]}" --conf "conf/$conf.yaml" \
                        --tag "$name-$row-seed$seed" --train-args "$flags --seed $seed"
                    experiments+=("exp/$name-$row-seed$seed")
                done
            done
        done
    done
done
pulse gather "${experiments[@]}" | tee "exp/$name.md"
