"""The end of stage 0: open every recording, and store the usable ones under data/."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from pulse.bin.options import accept_settings, add_request_options, pipeline_of
from pulse.config.parsing import parse_settings
from pulse.config.values import number
from pulse.recipe.pipeline import MAX_BAD_SHARE


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--staging", type=Path, required=True, help="new data directories; removed afterwards"
    )
    parser.add_argument(
        "--max-bad-share",
        type=number(0, 1),
        default=MAX_BAD_SHARE,
        help="stop if more of a set's recordings are bad (default: %(default)s)",
    )
    add_request_options(parser)
    accept_settings(parser)


def run(options: Namespace) -> None:
    pipeline = pipeline_of(options, parse_settings(options.settings_flags))
    pipeline.adopt(options.staging, options.max_bad_share)
