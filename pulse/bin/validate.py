"""Open every recording of a folder, data directory or wav.scp, and list all the problems.

Exits with 1 if anything cannot be used. A wav.scp pipe is run, as a command.
"""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from pulse.audio.sources import STANDARD_STREAM, check_exists
from pulse.data.datadir import Utterance
from pulse.data.inspection import examine
from pulse.data.recordings import read_input

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("path", metavar="DIR", help="or one file, or - for standard input")


def run(options: Namespace) -> int:
    problems: list[str] = []
    if options.path == STANDARD_STREAM or Path(options.path).is_fifo():
        findings = examine([Utterance("recording", "recording", options.path)])
    else:
        check_exists(path := Path(options.path))
        findings = examine(read_input(path, problems))
    problems += findings.bad
    for warning in findings.warnings:
        logger.warning("%s", warning)
    for problem in problems:
        logger.error("%s", problem)
    seconds = sum(utterance.seconds for utterance in findings.usable)
    print(
        f"Usable: {len(findings.usable)} utterances, {seconds:.2f} s. "
        f"Problems: {len(problems)}. Warnings: {len(findings.warnings)}."
    )
    return 1 if problems else 0
