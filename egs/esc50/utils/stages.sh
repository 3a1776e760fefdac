# shellcheck shell=bash disable=SC2154,SC2034
# What every run.sh shares. Source it after parse_options.sh: it reads and sets their variables.

# open_experiment [DATA_VARIABLE...]
# Check the options, lock exp/TAG, and set $exp, $results, $settings and $data_options.
open_experiment() {
    local name conf_flag=--conf
    for name in stage stop_stage nj ngpu num_nodes; do
        [[ ${!name} =~ ^[0-9]+$ ]] || fail "--${name//_/-} takes a whole number, not '${!name}'"
    done
    [ "$stage" -le "$stop_stage" ] || fail "--stage $stage comes after the last stage, $stop_stage"
    [[ $nj -gt 0 && $num_nodes -gt 0 ]] || fail "--nj and --num-nodes must be 1 or more"
    [ -n "$conf" ] || conf=conf/default.yaml conf_flag=--default-conf
    [ -z "${init_model:-}" ] || from_caller init_model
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
    for name in tag ${test_name:+test_name}; do
        [[ ${!name} =~ ^[[:alnum:]_][[:alnum:]_.+-]*$ ]] ||
            fail "--${name//_/-} '${!name}': use letters, digits, '_', '.', '+' and '-' only"
    done
    exp=exp/$tag
    results=$exp${test_name:+/tests/$test_name}
    settings=$exp/.settings.yaml

    data_options=()
    _request=(--exp "$exp")
    for name in "$@"; do
        if [[ -n ${!name} && ! ( -n ${test_name:-} && $name == test_* ) ]]; then
            data_options+=("--${name//_/-}=${!name}")
            _request+=("--data-option=$name=${!name}")
        fi
    done
    _read_test_options

    mkdir -p "$exp/log"
    exec 9>"$exp/.lock"
    if [ "$stage" -ge 4 ] && [ -f "$exp/config.yaml" ]; then
        pulse lock 9 "$exp"
        _no_effect "From stage 4 on, the settings are those that $exp was trained with" \
            train_args init_model prior seed sample_rate steps
        cp "$exp/config.yaml" "$settings"
    else
        pulse locate "${_request[@]}" --lock 9 --settle "$settings" "$conf_flag=$conf" \
            ${init_model:+"--init-model=$init_model"} \
            "--train-args=${prior:+--prior $prior} ${seed:+--seed $seed} ${sample_rate:+--sample-rate $sample_rate} $train_args"
    fi
    if [ -t 2 ]; then PULSE_TERMINAL=$(tty <&2) && export PULSE_TERMINAL; fi
}

# Sets $_test_options, the data of a named test set, and $enhance_options.
_read_test_options() {
    local name
    _test_options=() enhance_options=()
    for name in test_noisy test_noise test_clean; do
        [ -n "${!name:-}" ] || continue
        from_caller "$name"
        _test_options+=("--${name//_/-}=${!name}")
    done
    if [[ -n ${test_noisy:-}${test_noise:-}${test_clean:-} && -z ${test_name:-} ]]; then
        _comes_with_training_data ||
            fail "to score a tag on ${_test_options[0]%%=*}, name that test set with --test-name"
    fi
    [[ ${mask:-soft} =~ ^(soft|binary)$ ]] || fail "--mask takes soft or binary, not '$mask'"
    [[ ${max_attenuation_db:-0} =~ ^([0-9]+\.?[0-9]*|\.[0-9]+)$ ]] ||
        fail "--max-attenuation-db takes a number of 0 or more, not '$max_attenuation_db'"
    for name in mask max_attenuation_db; do
        [ -z "${!name:-}" ] || enhance_options+=("--${name//_/-}=${!name}")
    done
    if [[ $stage -gt 4 || $stop_stage -lt 4 ]]; then
        _no_effect "Stage 4 is not run" mask max_attenuation_db
    fi
    if [[ -n ${test_name:-} && $stop_stage -lt 4 ]]; then
        _no_effect "Stage 4 is not run" test_name test_noisy test_noise test_clean
    fi
}

_comes_with_training_data() {
    local option is_listed=false has_other=false
    for option in ${data_options[@]+"${data_options[@]}"}; do
        if [[ $option == --test-* ]]; then is_listed=true; else has_other=true; fi
    done
    $is_listed && $has_other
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
    elif [[ $1 -ge 4 && -n ${test_name:-} ]]; then
        [ -n "${_has_test_set:-}" ] || _open_test_set
    elif [ -z "${_is_located:-}" ]; then
        _locate "${_request[@]}" --conf "$settings"
        # A trained tag takes other data as its own only once their dump shows them to be the same.
        if [[ -f $dump/.done || ! -f $exp/identity.json ]]; then _is_located=true; fi
    fi
}

_locate() {
    run _answer_in "$exp/.answer" pulse locate "$@"
    { read -r data && read -r clips && read -r dump; } <"$exp/.answer"
}

# Stages 0 and 1 for the set that --test-name names, with the trained model's settings.
_open_test_set() {
    [ -f "$exp/training.json" ] || fail "$exp/model.pt: missing, or still in training; run stage 3 first"
    _has_test_set=true settings=$exp/config.yaml staging=data/.staging-$tag
    _request=(--exp "$exp" --test-name "$test_name")
    if [ ${#_test_options[@]} -gt 0 ]; then
        rm -rf "$staging"
        run pulse prepare "$staging" --test-only "${_test_options[@]}"
        adopt_data
    fi
    _locate "${_request[@]}" --conf "$settings" ${enhance_options[@]+--or-own}
    run_array "$train_cmd" "$clips" pulse cut --conf "$settings" --data "$data" --out "$clips"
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
    sed '/^## /,$d' "$results/RESULTS.md"
    awk '/^## / { is_shown = /^## Test sets$/ } is_shown' "$exp/RESULTS.md"
    echo "Listen and look: $PWD/$results/report.html"
    echo "Enhanced audio:  $PWD/$results/enhanced/test_noisy"
    echo "All the figures: $PWD/$results/RESULTS.md"
}
