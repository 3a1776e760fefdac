"""Print one table of several experiments: the mean over seeds, and the standard deviation.

Experiments make one row if their tags and settings differ only in the seed, as in x-seed0.
Each test set, named ones too, has rows of its own. One with references also has those of two
filters and of the ideal binary mask.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from pulse.scoring.gather import gather_markdown


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("experiments", type=Path, nargs="+", metavar="EXP")


def run(options: Namespace) -> None:
    print(gather_markdown(options.experiments))
