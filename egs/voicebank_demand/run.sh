#!/usr/bin/env bash
# VoiceBank-DEMAND, the usual benchmark of speech enhancement. Downloads 5.6 GB.
# The default uses no clean speech; --conf conf/supervised_compact.yaml is the supervised baseline.

set -euo pipefail
export PULSE_CALLER=$PWD
# sbatch runs a copy of this file, so call it from the recipe's folder.
if [ -e "$(dirname "$0")/utils" ]; then cd "$(dirname "$0")"; fi

stage=0             # first stage to run
stop_stage=5        # last stage to run
conf=conf/default.yaml # YAML of settings
tag=                # name in exp/; by default, that of the YAML
init_model=         # a model.pt to adapt: start from its weights, sample rate and STFT
train_args=         # flags that override the YAML, as in "--steps 500"
prior=              # overrides the YAML: a number, or auto
seed=               # overrides the YAML
sample_rate=16000   # overrides the YAML; published figures are at 16 kHz
test_name=          # score another test set, and keep its results under this name
test_noisy=         # its recordings
test_noise=         # its noise alone
test_clean=         # its references
mask=               # stage 4: soft or binary, in place of the model's own
max_attenuation_db= # stage 4: lower nothing by more
speech=true         # true adds STOI and the extras
extras=installed    # pesq, dnsmos, both with a comma, or none
asr=                # a Hugging Face recogniser, for word error rates
backend=            # local or slurm; by default, the word in cmd.sh
nj=2                # parallel jobs
ngpu=0              # GPUs a node; 0 trains on the CPU
num_nodes=1         # nodes to train on
max_bad_share=      # stop if more of a set's recordings are bad; 0.1 if not given

. utils/parse_options.sh
. utils/stages.sh
. ./db.sh
. ./path.sh
. ./cmd.sh

[ ! -d "$PULSE_CALLER/$asr" ] || from_caller asr
open_experiment VOICEBANK_DEMAND

if stage 0 "Prepare data"; then
    run local/data.sh "$settings" "$staging"
    adopt_data
fi

if stage 1 "Cut clips"; then
    run_array "$train_cmd" "$clips" pulse cut --conf "$settings" --data "$data" --out "$clips"
fi

if stage 2 "Dump features"; then
    run_array "$train_cmd" "$dump" pulse dump --conf "$settings" --clips "$clips" --out "$dump"
fi

if stage 3 "Train"; then
    run_training "$cuda_cmd" pulse train --conf "$settings" --dump "$dump" --exp "$exp"
fi

if stage 4 "Enhance"; then
    run_array "$decode_cmd" "$results/enhanced" pulse enhance-set --clips "$clips" \
        --exp "$results" ${enhance_options[@]+"${enhance_options[@]}"}
fi

if stage 5 "Score"; then
    run_array "$decode_cmd" "$results/scores" pulse score --clips "$clips" --exp "$results" \
        --speech "$speech" --extras "$extras" ${asr:+"--asr=$asr"}
    show_results
fi
