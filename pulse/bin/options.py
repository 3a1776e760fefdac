"""Options that several commands share."""

from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path
from typing import Any

from pulse.config.settings import Settings
from pulse.config.values import integer
from pulse.launch.jobs import SiteCommand, job_ranges
from pulse.recipe.array import ArrayWork
from pulse.recipe.experiment import Experiment
from pulse.recipe.pipeline import Pipeline


def add_launcher_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("run the jobs through a launcher, and not in this process")
    group.add_argument("--cmd", help="a launcher with its options, as in cmd.sh")
    group.add_argument("--nj", type=integer(1), default=1, help="most jobs to split the work into")
    group.add_argument("--log-dir", type=Path, default=Path("log"), help="for the jobs' logs")


def add_rank_options(parser: ArgumentParser) -> None:
    parser.add_argument("--ngpu", type=integer(0), default=0, help="GPUs a node; 0 is the CPU")
    parser.add_argument("--num-nodes", type=integer(1), default=1, help="nodes to train on")


def site_command(options: Namespace) -> SiteCommand | None:
    return SiteCommand(options.cmd.split(), options.log_dir) if options.cmd else None


def job_command(options: Namespace) -> list[str]:
    """This command as a job runs it."""
    add_launcher_options(parser := ArgumentParser(allow_abbrev=False))
    return ["pulse", options.command, *parser.parse_known_args(options.arguments)[1]]


def add_array_options(parser: ArgumentParser) -> None:
    add_launcher_options(parser)
    group = parser.add_argument_group("one part of a job array; by default, all is done at once")
    part = group.add_mutually_exclusive_group()
    part.add_argument("--plan", type=integer(1), metavar="NJ", help="print the jobs left to run")
    part.add_argument("--job", type=integer(1), metavar="N", help="run one job")
    part.add_argument("--merge", action="store_true", help="join the jobs' results")


def run_array(work: ArrayWork[Any], options: Namespace) -> None:
    """`--plan` prints ranges such as `1:2 4:4`, or `done`."""
    if options.plan:
        jobs = work.plan(options.plan)
        print("done" if jobs is None else " ".join(job_ranges(jobs)))
    elif options.job:
        work.run_job(options.job)
    elif options.merge:
        work.merge()
    elif site := site_command(options):
        work.run(options.nj, partial(site.run_array, options.command, job_command(options)))
    else:
        work.run()


def accept_settings(parser: ArgumentParser) -> None:
    """Leave `--conf` and the settings' own flags in `settings_flags`, for `parse_settings`."""
    parser.set_defaults(settings_flags=[])


def add_request_options(parser: ArgumentParser) -> None:
    parser.add_argument("--exp", type=Path, required=True, help="the experiment's folder")
    parser.add_argument(
        "--data-option",
        action="append",
        default=[],
        metavar="TEXT",
        help="one data option of run.sh",
    )
    parser.add_argument("--test-name", help="work on that test set of a trained experiment")


def add_init_model_option(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--init-model",
        type=Path,
        metavar="MODEL",
        help="start from this model's weights, sample rate and STFT",
    )


def pipeline_of(options: Namespace, settings: Settings) -> Pipeline:
    """Commands are called in the recipe's folder."""
    return Pipeline(Path(), Experiment(options.exp), settings, options.data_option)
