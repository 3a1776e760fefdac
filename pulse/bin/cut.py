"""Stage 1: cut the recordings into clips, or mix clean sounds with noise."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from pulse.bin.options import accept_settings, add_array_options, run_array
from pulse.config.parsing import parse_settings
from pulse.recipe.cut_stage import Cut


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, required=True, help="what stage 0 wrote")
    parser.add_argument("--out", type=Path, required=True, help="folder for the clips")
    add_array_options(parser)
    accept_settings(parser)


def run(options: Namespace) -> None:
    run_array(Cut(options.data, options.out, parse_settings(options.settings_flags)), options)
