#!/usr/bin/env bash
# Overwrite the recipes' copies of shared files from their sources: utils/, pulse/conf/*.yaml,
# and cmd.sh, path.sh and conf/slurm.conf of egs/template. They are copies and not links, so that
# "cp -r" gives a recipe that owns its files.

set -euo pipefail
cd "$(dirname "$0")/.."

# refresh RECIPE YAML...
refresh() {
    local recipe=egs/$1 name
    rm -rf "$recipe/utils"
    cp -R utils "$recipe/utils"
    mkdir -p "$recipe/conf"
    for name in "${@:2}"; do cp "pulse/conf/${name##*/}" "$recipe/conf"; done
    for name in cmd.sh path.sh conf/slurm.conf; do
        [ "$1" = template ] || cp "egs/template/$name" "$recipe/$name"
    done
}

refresh timit_demand pulse/conf/*.yaml
refresh librispeech_demand pulse.yaml pulse_cpu.yaml
refresh voicebank_demand default.yaml supervised_compact.yaml
refresh esc50 extraction.yaml
refresh demo default.yaml
refresh template default.yaml extraction.yaml
