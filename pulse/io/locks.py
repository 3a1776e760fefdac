"""Locks on files, which end with the last process that holds them."""

import fcntl
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO

from pulse.errors import PulseError
from pulse.processes import at_signal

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


@contextmanager
def held(path: Path, waiting: str | None = None) -> Iterator[IO[bytes]]:
    """Open and lock a scratch file, and remove it afterwards unless it was renamed.

    `waiting` is said if another process has it.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    while True:
        with open(path, "r+b", opener=_creating) as file:
            with suppress(OSError):  # Some file systems have no locks.
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    if waiting:
                        logger.info("%s", waiting)
                    fcntl.flock(file, fcntl.LOCK_EX)
            # Its last holder may have renamed or removed it meanwhile.
            if _is_at(file, path):
                with at_signal(remove := partial(_remove, file, path)):
                    try:
                        yield file
                    finally:
                        remove()
                return


def remove_unless_held(path: Path) -> bool:
    """Remove a file of `held` whose holder died. Returns whether it is still held."""
    try:
        with path.open("r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            _remove(file, path)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _creating(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_CREAT, 0o666)


def _is_at(file: IO[bytes], path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False


def _remove(file: IO[bytes], path: Path) -> None:
    if _is_at(file, path):
        path.unlink()
