"""Stage 2: write the clips' complex STFTs to Kaldi arks."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from pulse.bin.options import accept_settings, add_array_options, run_array
from pulse.config.parsing import parse_settings
from pulse.recipe.auto_settings import fitted_to_data
from pulse.recipe.dump_stage import Dump
from pulse.recipe.layout import data_of


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--clips", type=Path, required=True, help="what stage 1 wrote")
    parser.add_argument("--out", type=Path, required=True, help="folder for the arks")
    add_array_options(parser)
    accept_settings(parser)


def run(options: Namespace) -> None:
    stft = fitted_to_data(parse_settings(options.settings_flags), data_of(options.clips)).stft
    run_array(Dump(options.clips, options.out, stft), options)
