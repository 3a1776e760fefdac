"""Try what training needs, before a long job does: launcher, folder, locks, ranks and devices.

In a recipe, utils/check.sh calls this with the cuda_cmd of cmd.sh.
"""

import sys
from argparse import SUPPRESS, ArgumentParser, Namespace
from pathlib import Path

from pulse.bin.options import add_rank_options
from pulse.errors import printable
from pulse.launch.jobs import SiteCommand
from pulse.launch.ranks import rank_starter, supervise
from pulse.recipe.site_check import check_site


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--cmd", default="", help="the launcher; by default, this machine's")
    parser.add_argument("--exp", type=Path, default=Path("exp"), help="the folder to try")
    add_rank_options(parser)
    parser.add_argument("--rehearse-in", type=Path, help=SUPPRESS)


def run(options: Namespace) -> int:
    if options.rehearse_in:
        return _rehearse(options)
    words = options.cmd.split() or [sys.executable, "-m", "pulse", "launch", "local"]
    launcher = SiteCommand(words, options.exp / "check")
    findings = check_site(launcher, options.exp, options.num_nodes, options.ngpu)
    for finding in findings:
        print(f"{finding.verdict:<9}{finding.subject:<10}{printable(finding.text)}")
    return int(any(finding.verdict == "FAILED" for finding in findings))


def _rehearse(options: Namespace) -> int:
    if starter := rank_starter(options.num_nodes, options.ngpu):
        command = [*starter, "-m", "pulse", "check", *options.arguments]
        return supervise(command, options.rehearse_in)
    from pulse.recipe.rehearsal import rehearse

    rehearse(options.rehearse_in, options.ngpu)
    return 0
