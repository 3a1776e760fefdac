"""Locks on files, which end with the last process that holds them."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO

from pulse.errors import PulseError
from pulse.processes import at_signal

logger = logging.getLogger(__name__)

# The libraries for this lock a path, not a file that a shell has opened or that is to be renamed.
# `_flock` raises BlockingIOError if it may not wait, and `_open` allows renaming and removing.

if sys.platform == "win32":
    import ctypes
    import msvcrt
    import time
    from ctypes.wintypes import DWORD, HANDLE, LPCWSTR, LPVOID

    _READ_AND_WRITE, _SHARE_ALL, _OPEN_EXISTING, _OPEN_ALWAYS = 0xC0000000, 7, 3, 4
    _create_file = ctypes.WinDLL("kernel32", use_last_error=True).CreateFileW
    _create_file.argtypes = LPCWSTR, DWORD, DWORD, LPVOID, DWORD, DWORD, HANDLE
    _create_file.restype = HANDLE

    def _flock(descriptor: int, wait: bool) -> None:
        while True:
            with suppress(PermissionError):
                return msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
            if not wait:
                raise BlockingIOError
            time.sleep(0.1)

    def _open(path: str, flags: int) -> int:
        how = _OPEN_ALWAYS if flags & os.O_CREAT else _OPEN_EXISTING
        handle = _create_file(path, _READ_AND_WRITE, _SHARE_ALL, None, how, 0, None)
        if handle == HANDLE(-1).value:
            code = ctypes.get_last_error()
            raise OSError(None, ctypes.FormatError(code), path, code)
        return msvcrt.open_osfhandle(handle, os.O_NOINHERIT)

else:
    import fcntl

    def _flock(descriptor: int, wait: bool) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))

    def _open(path: str, flags: int) -> int:
        return os.open(path, flags, 0o666)


def lock(descriptor: int, wait: bool) -> bool:
    """Lock an open file until its last holder exits. False if someone else has it."""
    try:
        _flock(descriptor, wait)
    except BlockingIOError:
        return False
    except OSError as error:
        logger.warning("this file system has no locks (%s); run one job a tag", error.strerror)
    return True


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait for any other process that holds the lock file `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        if not lock(file.fileno(), wait=False):
            logger.info("Waiting for another run that holds %s", path)
            lock(file.fileno(), wait=True)
        os.set_inheritable(file.fileno(), True)
        yield


@contextmanager
def exclusive(path: Path, refusal: str) -> Iterator[None]:
    """Hold the lock file `path`, or raise `refusal` if someone else does."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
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
                    _flock(file.fileno(), wait=False)
                except BlockingIOError:
                    if waiting:
                        logger.info("%s", waiting)
                    _flock(file.fileno(), wait=True)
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
        with open(path, "r+b", opener=_open) as file:
            _flock(file.fileno(), wait=False)
            _remove(file, path)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _creating(path: str, flags: int) -> int:
    return _open(path, flags | os.O_CREAT)


def _is_at(file: IO[bytes], path: Path) -> bool:
    try:
        # Not `samestat`: on Windows the two calls can number one device differently.
        return os.fstat(file.fileno()).st_ino == path.stat().st_ino
    except FileNotFoundError:
        return False


def _remove(file: IO[bytes], path: Path) -> None:
    if _is_at(file, path):
        path.unlink()
