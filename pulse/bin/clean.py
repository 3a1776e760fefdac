"""List the entries of a recipe's data/ and dump/ that no experiment uses, and their sizes.

They are made from your recordings, so stages 0 to 2 can make them again.
"""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from pulse.recipe.disk import bytes_below, in_words, remove_entry, unused_entries

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "recipe",
        type=Path,
        nargs="?",
        default=Path(),
        help="the folder that holds data/ and dump/; by default, this one",
    )
    parser.add_argument("--remove", action="store_true", help="remove them too")


def run(options: Namespace) -> None:
    sizes = {entry: bytes_below(entry) for entry in unused_entries(options.recipe)}
    for entry, size in sizes.items():
        if options.remove:
            remove_entry(entry)
        print(f"{in_words(size):>9}  {entry}")
    if not sizes:
        logger.info("Every entry is in use")
    elif options.remove:
        logger.info("Removed these, which took %s", in_words(sum(sizes.values())))
    else:
        logger.info("No experiment uses these; --remove frees %s", in_words(sum(sizes.values())))
