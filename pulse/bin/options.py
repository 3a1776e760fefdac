"""Options that several commands share."""

from argparse import ArgumentParser, Namespace
from itertools import groupby
from pathlib import Path
from typing import Any

from pulse.config.parsing import settings_parser
from pulse.config.settings import Settings, setting_fields
from pulse.config.values import integer
from pulse.recipe.array import ArrayWork
from pulse.recipe.layout import DataRequest


def accept_settings(parser: ArgumentParser) -> None:
    """Leave `--conf` and the settings' own flags in `settings_flags`, for `parse_settings`."""
    parser.set_defaults(settings_flags=[])
    parser.epilog = settings_parser(setting_fields()).format_help()


def add_array_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("one part of a job array; by default, all is done at once")
    part = group.add_mutually_exclusive_group()
    part.add_argument("--plan", type=integer(1), metavar="NJ", help="print the jobs left to run")
    part.add_argument("--job", type=integer(1), metavar="N", help="run one job")
    part.add_argument("--merge", action="store_true", help="join the jobs' results")


def run_array(work: ArrayWork[Any], options: Namespace) -> None:
    """`--plan` prints ranges such as `1:2 4:4`, or `done`."""
    if options.plan:
        jobs = work.plan(options.plan)
        print("done" if jobs is None else " ".join(_ranges(jobs)))
    elif options.job:
        work.run_job(options.job)
    elif options.merge:
        work.merge()
    else:
        work.run_all()


def _ranges(jobs: list[int]) -> list[str]:
    runs = (list(run) for _, run in groupby(enumerate(jobs), lambda pair: pair[1] - pair[0]))
    return [f"{run[0][1]}:{run[-1][1]}" for run in runs]


def add_request_options(parser: ArgumentParser) -> None:
    parser.add_argument("--exp", type=Path, required=True, help="the experiment's folder")
    parser.add_argument(
        "--data-option",
        action="append",
        default=[],
        metavar="TEXT",
        help="one data option of run.sh",
    )


def data_request(options: Namespace, settings: Settings) -> DataRequest:
    return DataRequest(options.exp, options.data_option, settings)
