#!/usr/bin/env bash
# Run jobs on Slurm, as Kaldi's slurm.pl does: [OPTIONS] [JOB=1:N] LOG COMMAND...
# conf/slurm.conf turns the options into sbatch's.
# shellcheck source=/dev/null
if [ -f path.sh ]; then . ./path.sh; fi
exec pulse launch slurm "$@"
