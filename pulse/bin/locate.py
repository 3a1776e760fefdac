"""Print, one a line, an experiment's entries of data/ and dump/: sources, clips and arks.

With --settle, check the settings and write them to the experiment's folder instead.
"""

import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

from pulse.bin.lock import lock_or_refuse
from pulse.bin.options import accept_settings, add_request_options, pipeline_of
from pulse.config.parsing import parse_settings, write_yaml
from pulse.errors import PulseError


def add_arguments(parser: ArgumentParser) -> None:
    add_request_options(parser)
    parser.add_argument("--train-args", default="", help="more settings, as flags in one string")
    parser.add_argument("--settle", type=Path, metavar="YAML", help="file for all the settings")
    parser.add_argument("--lock", type=int, metavar="FD", help="first lock it, as pulse lock does")
    accept_settings(parser)


def run(options: Namespace) -> None:
    if options.lock:
        lock_or_refuse(options.lock, options.exp)
    try:
        flags = shlex.split(options.train_args)
    except ValueError as error:
        raise PulseError(f"--train-args: {str(error).lower()}") from error
    settings = parse_settings([*options.settings_flags, *flags])
    if options.settle:
        write_yaml(options.settle, settings)
        return
    places = pipeline_of(options, settings).locate()
    print(places.data, places.clips, places.dump, sep="\n")
