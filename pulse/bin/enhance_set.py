"""Stage 4: enhance the test clips and some held-out noise, into EXP/enhanced."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from pulse.allocator import keep_freed_memory
from pulse.bin.options import add_array_options, run_array, site_command
from pulse.recipe.enhance_stage import EnhanceSet
from pulse.recipe.experiment import Experiment


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--clips", type=Path, required=True, help="what stage 1 wrote")
    parser.add_argument("--exp", type=Path, required=True, help="what stage 3 wrote")
    parser.add_argument("--device", default="cpu", help="cuda if --cmd asks for a GPU, or else cpu")
    add_array_options(parser)


def run(options: Namespace) -> None:
    keep_freed_memory()
    if (site := site_command(options)) and site.has_gpu:
        options.arguments.insert(0, "--device=cuda")
    run_array(EnhanceSet(options.clips, Experiment(options.exp), options.device), options)
