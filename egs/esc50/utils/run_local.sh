#!/usr/bin/env bash
# Run jobs on this machine, as Kaldi's run.pl does: [OPTIONS] [JOB=1:N] LOG COMMAND...
# shellcheck source=/dev/null
if [ -f path.sh ]; then . ./path.sh; fi
exec pulse launch local "$@"
