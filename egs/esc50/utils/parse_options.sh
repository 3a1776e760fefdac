# shellcheck shell=bash
# Source this to set a script's variables from --name VALUE or --name=VALUE, as in Kaldi.
# The options are the variables assigned above the line that sources it. Values stay text.

fail() {
    printf 'ERROR: %s\n' "$*" >&2
    exit 1
}

_script=$(basename "$0")
[ -f "$_script" ] || _script=$0
_head=$(sed '/parse_options\.sh$/,$d' "$_script")
_names=$(sed -n 's/^\([a-z_]*\)=.*/\1/p' <<<"$_head")
for _name in $_names; do printf -v "_default_$_name" %s "${!_name-}"; done

while [ $# -gt 0 ]; do
    case $1 in
        -h | --help)
            sed -n '2,/^$/s/^# \{0,1\}//p' <<<"$_head"
            echo
            sed -n '/^[a-z_]*=/s/^/  --/p' <<<"$_head" |
                awk '{ name = $1; sub(/=.*/, "", name); gsub(/_/, "-", name)
                       sub(/^[^=]*=/, ""); value = $0; sub(/ *#.*/, "", value); sub(/^[^#]*#? */, "")
                       printf "  %-16s %s%s\n", name, $0, value == "" ? "" : " (default: " value ")" }'
            exit 0
            ;;
        --*=*) _option=${1%%=*} _value=${1#*=} && shift ;;
        --*)
            [ $# -gt 1 ] || fail "$1 needs a value; see --help"
            _option=$1 _value=$2 && shift 2
            ;;
        *) fail "'$1' is not an option; write --name VALUE, and quote a value that has spaces" ;;
    esac
    _name=${_option#--}
    _name=${_name//-/_}
    if [ "$_name" = config ]; then
        [[ $_value != *.y*ml ]] || fail "--config takes a shell file, as in Kaldi; use --conf for YAML"
        [[ $_value == /* || ! -f ${PULSE_CALLER:-.}/$_value ]] || _value=${PULSE_CALLER:-.}/$_value
        [ -f "$_value" ] || fail "$_value: no such file"
        # shellcheck source=/dev/null
        . "$_value"
        continue
    fi
    if ! [[ $_name =~ ^[a-z][a-z_]*$ ]] || ! grep -q "^$_name=" <<<"$_head"; then
        fail "unknown option $_option; see --help, and give training settings in --train-args"
    fi
    if grep -Eq "^$_name=(true|false)( |$)" <<<"$_head" && [[ $_value != true && $_value != false ]]; then
        fail "$_option takes true or false, not '$_value'"
    fi
    printf -v "$_name" %s "$_value"
done

# The options that the user moved off their defaults, whatever the script does to them later.
_changed=" "
for _name in $_names; do
    _value=_default_$_name
    [ "${!_name-}" = "${!_value}" ] || _changed+="$_name "
done
