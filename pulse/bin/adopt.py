"""The end of stage 0: open every recording, and store the usable ones under data/."""

import shutil
from argparse import ArgumentParser, Namespace
from pathlib import Path

from pulse.bin.options import accept_settings, add_request_options, data_request
from pulse.config.parsing import parse_settings
from pulse.config.values import number
from pulse.recipe.source_stage import adopt_sources


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--staging", type=Path, required=True, help="new data directories; removed afterwards"
    )
    parser.add_argument(
        "--max-bad-share",
        type=number(0, 1),
        default=0.1,
        help="stop if more of a set's recordings are bad (default: %(default)s)",
    )
    add_request_options(parser)
    accept_settings(parser)


def run(options: Namespace) -> None:
    request = data_request(options, parse_settings(options.settings_flags))
    request.publish(adopt_sources(options.staging, options.max_bad_share))
    shutil.rmtree(options.staging)
