"""Run a command, or an array of them, and wait. Each job's output goes to its log.

pulse launch local|slurm [--gpu N] [--mem 4G] [--num-threads N] [--num-nodes N] [--time T]
    [--max-jobs-run N] [--partition P] [--account A] [--constraint C] [--config FILE]
    [JOB=1:N] LOG COMMAND...
pulse launch kaldi run.pl|slurm.pl|queue.pl ARGUMENT...
"""

import sys
from argparse import REMAINDER, ArgumentParser, Namespace

from pulse.launch.jobs import Jobs
from pulse.launch.kaldi import run_kaldi_launcher
from pulse.launch.local import check_options, run_in_allocation, run_locally
from pulse.launch.slurm import Submission
from pulse.launch.slurm_queue import own_job


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("backend", choices=("local", "slurm", "kaldi"))
    parser.add_argument("words", nargs=REMAINDER)


def run(options: Namespace) -> int:
    if options.backend == "kaldi":
        return run_kaldi_launcher(options.arguments[1:])
    jobs = Jobs.parse(options.arguments[1:])
    if options.backend == "local":
        check_options(jobs)
        failures = run_locally(jobs)
    elif own_job():
        failures = run_in_allocation(jobs)
    else:
        failures = Submission(jobs).run()
    if failures:
        print(f"ERROR: {jobs.failure_report(failures)}", file=sys.stderr)
    return 1 if failures else 0
