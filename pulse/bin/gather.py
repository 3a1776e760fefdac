"""Print one table of several experiments: the mean over seeds, and the standard deviation.

Experiments make one row if their tags and settings differ only in the seed, as in x-seed0.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from pulse.scoring.tables import gather_table


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("experiments", type=Path, nargs="+", metavar="EXP")


def run(options: Namespace) -> None:
    print(gather_table(options.experiments).markdown())
