"""Print, one a line, an experiment's entries of data/ and dump/: sources, clips and arks.

With --settle, check the settings and write them to the experiment's folder instead.
"""

import shlex
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from pathlib import Path

from pulse.bin.options import accept_settings, add_request_options, data_request
from pulse.config.parsing import parse_settings, write_yaml
from pulse.errors import PulseError
from pulse.recipe.experiment import Experiment
from pulse.recipe.layout import clips_folder, dump_folder


def add_arguments(parser: ArgumentParser) -> None:
    add_request_options(parser)
    parser.add_argument("--train-args", default="", help="more settings, as flags in one string")
    parser.add_argument("--settle", type=Path, metavar="YAML", help="file for all the settings")
    accept_settings(parser)


def run(options: Namespace) -> None:
    try:
        flags = shlex.split(options.train_args)
    except ValueError as error:
        raise PulseError(f"--train-args: {str(error).lower()}") from error
    settings = parse_settings([*options.settings_flags, *flags])
    request = data_request(options, settings)
    if options.settle:
        write_yaml(options.settle, settings)
        return
    data = request.find()
    if data is None:
        raise PulseError("data/: nothing was prepared with these options; run stage 0 first")
    dump = dump_folder(data, settings)
    # Data that a trained experiment would refuse must not become its own.
    with suppress(PulseError):
        if (experiment := Experiment(request.experiment)).has_started:
            experiment.needs_training(settings, dump)
        request.remember(data)
    print(data, clips_folder(data, settings), dump, sep="\n")
