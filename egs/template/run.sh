#!/usr/bin/env bash
# Train a denoiser on your own recordings. Give one of:
#   --noisy PATH                       recordings with the sound you want; their pauses are the noise
#   --noisy PATH --noise PATH          recordings with and without the sound you want
#   --recordings FOLDER --labels PATH  recordings, and the times of the sound or each file's tags
#   --recordings FOLDER --target CLASS a folder for each class
#   --clean PATH --noise PATH          sounds to be mixed with noise
# A PATH is a folder of audio, a Kaldi data directory or a wav.scp.
# The same command resumes, and later calls with the same --tag need no data options.

# shellcheck disable=SC2034 # open_experiment reads the data options by name.
set -euo pipefail
export PULSE_CALLER=$PWD
# sbatch runs a copy of this file, so call it from the recipe's folder.
if [ -e "$(dirname "$0")/utils" ]; then cd "$(dirname "$0")"; fi

noisy=              # recordings with the sound you want, in noise
noise=              # recordings of the noise alone; by default, the pauses of --noisy
noise_labels=       # in place of --noise: exp/TAG/found_noise/labels, once corrected
clean=              # references for --noisy, paired by name; or sounds to be mixed
valid_noisy=        # a validation set; by default, part of the training data
valid_noise=        # its noise alone
valid_clean=        # its references
test_noisy=         # a test set; by default, the recordings held out from training
test_noise=         # its noise alone
test_clean=         # its references
recordings=         # labelled recordings, or a folder for each class
labels=             # a file or folder of their labels: Audacity, Raven, Praat, RTTM or a table
target=             # classes to keep, with commas between; by default, all
margin=             # seconds round an event that are never noise; 0.5 for speech and birds
unlabelled=         # "noise" if recordings that no label mentions hold only noise
label_column=       # the column that holds the classes, if it is not found
columns=            # a table's columns, if they are not found: "start,duration,label"
held_out=           # recordings to test on, by a column of the labels: "fold=5"

stage=0             # first stage to run
stop_stage=5        # last stage to run
conf=               # YAML of settings; conf/default.yaml, or with --target conf/extraction.yaml
tag=                # name in exp/; by default, that of --conf, or "default"
init_model=         # a model.pt to adapt: start from its weights, sample rate and STFT
train_args=         # flags that override the YAML, as in "--steps 500"
prior=              # overrides the YAML: a number, or auto
seed=               # overrides the YAML
sample_rate=        # overrides the YAML
test_name=          # score another test set, and keep its results under this name
mask=               # stage 4: soft or binary, in place of the model's own
max_attenuation_db= # stage 4: lower nothing by more
speech=false        # true adds STOI and the extras
extras=installed    # pesq, dnsmos, both with a comma, or none
asr=                # a Hugging Face recogniser, for word error rates where there is a "text"
backend=            # local or slurm; by default, the word in cmd.sh
nj=2                # parallel jobs
ngpu=0              # GPUs a node; 0 trains on the CPU
num_nodes=1         # nodes to train on
max_bad_share=      # stop if more of a set's recordings are bad; 0.1 if not given

. utils/parse_options.sh
. utils/stages.sh
. ./path.sh
. ./cmd.sh

paths=({,valid_,test_}{noisy,noise,clean} noise_labels recordings labels)
from_caller "${paths[@]}"
[ ! -d "$PULSE_CALLER/$asr" ] || from_caller asr
open_experiment "${paths[@]}" target margin unlabelled label_column columns held_out

if stage 0 "Prepare data"; then
    if [ ${#data_options[@]} -eq 0 ] && [ -f "$exp/data.json" ]; then
        echo "No data options were given, so $exp keeps its data; skipped"
    else
        run pulse prepare "$staging" --conf "$settings" ${data_options[@]+"${data_options[@]}"}
        adopt_data
    fi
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
