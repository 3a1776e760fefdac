"""Lock a file that the calling shell holds open, until the shell closes it or ends."""

import logging
from argparse import ArgumentParser, Namespace

from pulse.errors import PulseError
from pulse.io.locks import lock

logger = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("descriptor", type=int, help="the shell's file descriptor")
    parser.add_argument("name", help="what the lock guards")
    parser.add_argument("--wait", action="store_true", help="wait for it, in place of failing")


def run(options: Namespace) -> None:
    if not options.wait:
        lock_or_refuse(options.descriptor, options.name)
    elif not lock(options.descriptor, wait=False):
        logger.info("Waiting for another run that is writing %s", options.name)
        lock(options.descriptor, wait=True)


def lock_or_refuse(descriptor: int, name: object) -> None:
    if not lock(descriptor, wait=False):
        raise PulseError(f"{name}: another run is writing here; wait, or use another --tag")
