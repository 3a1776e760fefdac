"""Signals and child processes."""

import ctypes
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from pulse.errors import PulseError

#: The exit status of training that was interrupted and saved: EX_TEMPFAIL.
INTERRUPTED = 75
_PR_SET_PDEATHSIG = 1
# One Ctrl-C or kill can arrive twice: directly, and passed on by run.sh.
_ECHO_SECONDS = 1.0
# Each with its process's id, since a forked child must not clean up for its parent.
_clean_ups: dict[object, tuple[int, Callable[[], object]]] = {}


class Insisted(Exception):
    """The user asked a second time to stop."""


class Signals:
    """Collects the signals that ask a launcher to stop, for its loop to act on."""

    def __init__(self) -> None:
        self._received: list[int] = []
        self._first_times: dict[int, float] = {}
        self._may_leave = False
        numbers = [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
            numbers.append(signal.SIGHUP)
        for number in numbers:
            signal.signal(number, lambda number, _: self._note(number))

    def take(self) -> int | None:
        return self._received.pop(0) if self._received else None

    @contextmanager
    def leaving_on_repeat(self) -> Iterator[None]:
        """Within this, a signal that comes again raises `Insisted`, even in a call that hangs."""
        self._may_leave = True
        try:
            yield
        finally:
            self._may_leave = False

    def _note(self, number: int) -> None:
        self._received.append(number)
        now = time.monotonic()
        if now - self._first_times.setdefault(number, now) > _ECHO_SECONDS and self._may_leave:
            self._may_leave = False
            raise Insisted


@contextmanager
def exiting_on_signals() -> Iterator[None]:
    """Within this, Ctrl-C, a kill or a hang-up ends the process from the handler.

    An exception would be lost if it were raised in a callback from libsndfile or FFmpeg, or in a
    finaliser. Nothing unwinds, so what must be undone is named with `at_signal`.
    """
    numbers = [n for n in signal.Signals if n.name in ("SIGINT", "SIGTERM", "SIGHUP")]
    # nohup ignores a hang-up, and a script's background job Ctrl-C.
    heeded = [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]
    before = {n: signal.signal(n, lambda number, _: _exit(number)) for n in heeded}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def at_signal(clean_up: Callable[[], object]) -> Iterator[None]:
    _clean_ups[token := object()] = os.getpid(), clean_up
    try:
        yield
    finally:
        del _clean_ups[token]


def _exit(number: int) -> NoReturn:
    for process, clean_up in reversed(list(_clean_ups.values())):
        if process == os.getpid():
            with suppress(Exception):
                clean_up()
    os._exit(128 + number)


def die_with_parent() -> None:
    """Leave no orphan to hold the locks if the parent is killed outright. Linux only."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def terminate_self() -> None:
    """Have the main thread run its handler of SIGTERM."""
    if sys.platform == "win32":  # Where `os.kill` would end the process outright.
        signal.raise_signal(signal.SIGTERM)
    else:
        os.kill(os.getpid(), signal.SIGTERM)


def require_unix(what: str) -> None:
    if sys.platform == "win32":
        raise PulseError(f"{what} needs Linux or macOS; 'pulse learn' trains here, on one device")


def describe_status(status: int) -> str:
    if status == INTERRUPTED:
        return "interrupted and saved; run the same command to go on"
    number = -status if status < 0 else status - 128
    name = {int(n): n.name for n in signal.Signals if n < 32}.get(number)
    if name == "SIGKILL":
        return "killed by SIGKILL, which often means out of memory"
    if name:
        return f"killed by {name}"
    return f"exit status {status}"
