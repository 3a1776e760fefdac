"""Write a recipe for your own recordings. It remembers the Python environment that made it."""

import shlex
from argparse import ArgumentParser, Namespace

from pulse.config.values import output_path
from pulse.recipe.template import write_recipe


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=output_path, help="a new or empty folder")


def run(options: Namespace) -> None:
    write_recipe(options.folder)
    script = shlex.quote(str(options.folder.absolute() / "run.sh"))
    print(f"Wrote the recipe. Next:\n  {script} --noisy FOLDER --noise FOLDER --tag first")
