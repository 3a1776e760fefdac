#!/usr/bin/env bash
# Try the launcher, the shared folder, its locks, the ranks and each device, as stage 3 uses them.
# Call it in the recipe's folder, with the options that run.sh will get.

set -euo pipefail

backend=    # local or slurm; by default, the word in cmd.sh
ngpu=0      # GPUs a node; 0 is the CPU
num_nodes=1 # nodes to train on

. utils/parse_options.sh
# shellcheck source=/dev/null
. ./path.sh
. ./cmd.sh

exec pulse check --cmd "$cuda_cmd" --ngpu "$ngpu" --num-nodes "$num_nodes"
