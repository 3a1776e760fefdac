"""Locks on files, which end with the last process that holds them."""

import fcntl
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pulse.errors import PulseError

logger = logging.getLogger(__name__)


def lock(descriptor: int, wait: bool) -> bool:
    """Lock an open file until its last holder exits. False if someone else has it."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        return False
    except OSError as error:
        logger.warning("this file system has no locks (%s); run one job a tag", error.strerror)
    return True


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait for any other process that holds the lock file `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w") as file:
        if not lock(file.fileno(), wait=False):
            logger.info("Waiting for another run that holds %s", path)
            lock(file.fileno(), wait=True)
        os.set_inheritable(file.fileno(), True)
        yield


@contextmanager
def exclusive(path: Path, refusal: str) -> Iterator[None]:
    """Hold the lock file `path`, or raise `refusal` if someone else does."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w") as file:
        if not lock(file.fileno(), wait=False):
            raise PulseError(refusal)
        yield
