# shellcheck shell=bash disable=SC2154,SC2034
# What every run.sh shares. Source it after parse_options.sh: it reads and sets their variables.

# open_experiment [DATA_VARIABLE...]
# Check the options, lock exp/TAG, and set $exp, $settings and $data_options.
open_experiment() {
    local name
    for name in stage stop_stage nj ngpu num_nodes; do
        [[ ${!name} =~ ^[0-9]+$ ]] || fail "--${name//_/-} takes a whole number, not '${!name}'"
    done
    [ "$stage" -le "$stop_stage" ] || fail "--stage $stage comes after the last stage, $stop_stage"
    [[ $nj -gt 0 && $num_nodes -gt 0 ]] || fail "--nj and --num-nodes must be 1 or more"
    [ ! -f "$PULSE_CALLER/$conf" ] || from_caller conf
    if [[ ! -e $conf && $conf == conf/*.yaml ]]; then
        name=$("$PULSE_PYTHON" -c 'import pulse; print(*pulse.__path__)')/$conf
        if [ -f "$name" ]; then
            echo "This recipe has no $conf, so it reads $name; to change it, copy it to conf/"
            conf=$name
        fi
    fi
    tag=${tag:-$(basename "${conf%.*}")}
    # A tag goes into the command lines of launchers that do not quote.
    [[ $tag =~ ^[[:alnum:]_][[:alnum:]_.+-]*$ ]] ||
        fail "--tag '$tag': use letters, digits, '_', '.', '+' and '-' only"
    exp=exp/$tag
    settings=$exp/.settings.yaml

    data_options=()
    _request=(--exp "$exp")
    for name in "$@"; do
        if [ -n "${!name}" ]; then
            data_options+=("--${name//_/-}=${!name}")
            _request+=("--data-option=$name=${!name}")
        fi
    done

    mkdir -p "$exp/log"
    exec 9>"$exp/.lock"
    if [ "$stage" -ge 4 ] && [ -f "$exp/config.yaml" ]; then
        pulse lock 9 "$exp"
        _no_effect "From stage 4 on, the settings are those that $exp was trained with" \
            train_args prior seed sample_rate steps
        cp "$exp/config.yaml" "$settings"
    else
        pulse locate "${_request[@]}" --lock 9 --settle "$settings" "--conf=$conf" \
            "--train-args=${prior:+--prior $prior} ${seed:+--seed $seed} ${sample_rate:+--sample-rate $sample_rate} $train_args"
    fi
    if [ -t 2 ]; then PULSE_TERMINAL=$(tty <&2) && export PULSE_TERMINAL; fi
}

# _no_effect REASON VARIABLE...
_no_effect() {
    local name
    for name in "${@:2}"; do
        [[ $_changed != *" $name "* ]] || echo "$1: --${name//_/-} has no effect"
    done
}

# from_caller VARIABLE...
# Make paths that are relative to where run.sh was called from hold in the recipe's folder.
from_caller() {
    local name
    for name in "$@"; do
        if [[ -n ${!name} && ${!name} != /* && ! $PULSE_CALLER -ef . ]]; then
            printf -v "$name" %s "$PULSE_CALLER/${!name}"
        fi
    done
}

# stage NUMBER TITLE
# True if the stage is to run. Sets $staging for stage 0, and $data, $clips and $dump after it.
stage() {
    [[ $stage -le $1 && $1 -le $stop_stage ]] || return 1
    _stage_log=$exp/log/stage$1.log
    echo "Stage $1: $2"
    echo "# Stage $1: $2, at $(date)" >>"$_stage_log"
    if [ "$1" -eq 0 ]; then
        staging=data/.staging-$tag
        rm -rf "$staging"
    elif [ -z "${_is_located:-}" ]; then
        run _answer_in "$exp/.answer" pulse locate "${_request[@]}" --conf "$settings"
        { read -r data && read -r clips && read -r dump; } <"$exp/.answer"
        # A trained tag takes other data as its own only once their dump shows them to be the same.
        if [[ -f $dump/.done || ! -f $exp/identity.json ]]; then _is_located=true; fi
    fi
}

# run COMMAND...
# Copy its output to the stage's log, pass signals on to it, and exit if it fails.
run() {
    local copier child='' status=0 signalled=
    # Before the command starts, or a signal in between would leave it running.
    trap 'signalled=1; kill -TERM "$child" 2>/dev/null || true' INT TERM
    trap 'kill -USR1 "$child" 2>/dev/null || true' USR1
    exec 8> >(trap '' INT TERM USR1 && exec tee -a "$_stage_log" 9>&-)
    copier=$!
    # In the background, because bash holds a signal until a foreground command ends.
    "$@" >&8 2>&8 &
    child=$!
    exec 8>&-
    [ -z "$signalled" ] || kill -TERM "$child" 2>/dev/null || true
    while kill -0 "$child" 2>/dev/null; do wait "$child" || true; done
    wait "$child" || status=$?
    wait "$copier" 2>/dev/null || true
    trap - INT TERM USR1
    [ "$status" -eq 0 ] || exit "$status"
    [ -z "$signalled" ] || exit 130
}

_answer_in() {
    exec "${@:2}" >"$1"
}

# Check the data directories in $staging, and store them under a name of their own.
adopt_data() {
    run pulse adopt "${_request[@]}" --conf "$settings" --staging "$staging" \
        ${max_bad_share:+"--max-bad-share=$max_bad_share"}
}

# run_array LAUNCHER FOLDER pulse STEP ARGUMENT...
# The step locks FOLDER, has the launcher run its unfinished jobs, and merges them.
run_array() {
    run "${@:3}" "--cmd=$1" --nj "$nj" --log-dir "$exp/log"
}

# run_training LAUNCHER pulse train ARGUMENT...
run_training() {
    run "${@:2}" --ngpu "$ngpu" --num-nodes "$num_nodes" "--cmd=$1" --log-dir "$exp/log"
}

show_results() {
    echo
    sed '/^## /,$d' "$exp/RESULTS.md"
    echo "Listen and look: $PWD/$exp/report.html"
    echo "Enhanced audio:  $PWD/$exp/enhanced/test_noisy"
    echo "All the figures: $PWD/$exp/RESULTS.md"
}
