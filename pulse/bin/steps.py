"""The steps of run.sh that only hand their options to the pipeline, in the order of the stages."""

import logging
import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

from pulse.bin.lock import lock_or_refuse
from pulse.bin.options import (
    accept_settings,
    add_array_options,
    add_init_model_option,
    add_request_options,
    pipeline_of,
    run_array,
    site_command,
)
from pulse.config.parsing import parse_settings, write_yaml
from pulse.config.settings import Settings
from pulse.config.values import number
from pulse.errors import PulseError
from pulse.recipe.cut_stage import Cut
from pulse.recipe.dump_stage import Dump
from pulse.recipe.enhance_stage import EnhanceSet
from pulse.recipe.experiment import Experiment
from pulse.recipe.layout import data_of, fitted_to_data
from pulse.recipe.named_sets import NamedSet
from pulse.recipe.pipeline import MAX_BAD_SHARE
from pulse.recipe.settling import default_conf, settle
from pulse.resources import keep_freed_memory

logger = logging.getLogger(__name__)


def _named_set(options: Namespace, settings: Settings) -> NamedSet:
    return NamedSet(Path("data"), Experiment(options.exp), options.test_name, settings)


def add_locate_arguments(parser: ArgumentParser) -> None:
    add_request_options(parser)
    parser.add_argument("--train-args", default="", help="more settings, as flags in one string")
    parser.add_argument("--settle", type=Path, metavar="YAML", help="file for all the settings")
    parser.add_argument(
        "--default-conf", type=Path, metavar="YAML", help="as --conf, but a target may replace it"
    )
    add_init_model_option(parser)
    parser.add_argument("--lock", type=int, metavar="FD", help="first lock it, as pulse lock does")
    parser.add_argument(
        "--or-own", action="store_true", help="a new --test-name stands for the tag's own test set"
    )
    accept_settings(parser)


def locate(options: Namespace) -> None:
    """Print, one a line, an experiment's entries of data/ and dump/: sources, clips and arks.

    With --settle, check the settings and write them to the experiment's folder instead.
    """
    if options.lock:
        lock_or_refuse(options.lock, options.exp)
    try:
        flags = [*options.settings_flags, *shlex.split(options.train_args)]
    except ValueError as error:
        raise PulseError(f"--train-args: {str(error).lower()}") from error
    experiment, data = Experiment(options.exp), options.data_option
    if usual := options.default_conf:
        flags.insert(0, f"--conf={default_conf(usual, experiment, flags, data, logger.info)}")
    settings = parse_settings(flags, logger.warning if options.settle else None)
    if options.settle:
        write_yaml(options.settle, settle(experiment, flags, data, options.init_model))
        return
    if options.test_name:
        places = _named_set(options, settings).locate(options.or_own)
    else:
        places = pipeline_of(options, settings).locate()
    print(places.data, places.clips, places.dump, sep="\n")


def add_adopt_arguments(parser: ArgumentParser) -> None:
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


def adopt(options: Namespace) -> None:
    """The end of stage 0: open every recording, and store the usable ones under data/."""
    owner = _named_set if options.test_name else pipeline_of
    owner(options, parse_settings(options.settings_flags)).adopt(
        options.staging, options.max_bad_share
    )


def add_cut_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, required=True, help="what stage 0 wrote")
    parser.add_argument("--out", type=Path, required=True, help="folder for the clips")
    add_array_options(parser)
    accept_settings(parser)


def cut(options: Namespace) -> None:
    """Stage 1: cut the recordings into clips, or mix clean sounds with noise."""
    run_array(Cut(options.data, options.out, parse_settings(options.settings_flags)), options)


def add_dump_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--clips", type=Path, required=True, help="what stage 1 wrote")
    parser.add_argument("--out", type=Path, required=True, help="folder for the arks")
    add_array_options(parser)
    accept_settings(parser)


def dump(options: Namespace) -> None:
    """Stage 2: write the clips' complex STFTs to Kaldi arks."""
    stft = fitted_to_data(parse_settings(options.settings_flags), data_of(options.clips)).stft
    run_array(Dump(options.clips, options.out, stft), options)


def add_enhance_set_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--clips", type=Path, required=True, help="what stage 1 wrote")
    parser.add_argument(
        "--exp", type=Path, required=True, help="what stage 3 wrote, or its tests/NAME"
    )
    parser.add_argument("--mask", choices=("soft", "binary"), help="by default, the model's own")
    parser.add_argument(
        "--max-attenuation-db", type=number(0), metavar="DB", help="lower nothing by more"
    )
    parser.add_argument("--device", default="cpu", help="cuda if --cmd asks for a GPU, or else cpu")
    add_array_options(parser)


def enhance_set(options: Namespace) -> None:
    """Stage 4: enhance the test clips and some held-out noise, into EXP/enhanced."""
    keep_freed_memory()
    if (site := site_command(options)) and site.has_gpu:
        options.arguments.insert(0, "--device=cuda")
    given = {k: v for k in ("mask", "max_attenuation_db") if (v := getattr(options, k)) is not None}
    run_array(EnhanceSet(options.clips, Experiment(options.exp), options.device, given), options)
