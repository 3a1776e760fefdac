"""Apply a function to many files, one to a core, and show the progress."""

import logging
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection, wait
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeVar

from pulse.errors import PulseError
from pulse.processes import at_signal, describe_status, exiting_on_signals
from pulse.progress import progress_bar
from pulse.resources import keep_to_one_cpu

logger = logging.getLogger(__name__)

File = TypeVar("File")
Result = TypeVar("Result")
#: Hears of each further share of a file that is done.
Advance = Callable[[float], object]

# A forked worker need not import or load anything again. Only on Linux is forking safe.
_START_METHOD = "fork" if sys.platform == "linux" else "spawn"
# Windows cannot wait for many more pipes at once.
_MOST_SPAWNED = 60
_GRACE_SECONDS = 1.0
_BAR = "{percentage:3.0f}%|{bar}| {n:.1f}/{total} files [{elapsed}<{remaining}]"


class _Done(NamedTuple):
    result: Any


def for_each_file(
    work: Callable[[File, Advance], Result], files: Sequence[File], cores: int
) -> list[Result | PulseError]:
    """Each file's result or, if it failed, the error, which was logged when it happened.

    `work`, the files and the results must be fit to pickle. `str(file)` names a file.
    """
    results: dict[int, Result | PulseError] = {}
    shares: dict[int, float] = {}

    def hear(index: int, news: float | _Done) -> None:
        if isinstance(news, _Done):
            results[index] = news.result
            shares.pop(index, None)
            if isinstance(news.result, PulseError):
                logger.error("%s", news.result)
        else:
            shares[index] = min(1, shares.get(index, 0) + news)
        bar.update(len(results) + sum(shares.values()) - bar.n)

    with progress_bar(total=len(files), bar_format=_BAR) as bar:
        if (count := min(cores, len(files))) > 1:
            _share_out(work, files, count, hear)
        else:
            for index, file in enumerate(files):
                hear(index, _attempt(work, file, partial(hear, index)))
    return [results[index] for index in range(len(files))]


def _attempt(work: Callable[..., object], file: object, advance: Advance) -> _Done:
    try:
        return _Done(work(file, advance))
    except PulseError as error:
        # Without its traceback, which would keep the file's samples in memory.
        return _Done(PulseError(str(error)))


def _share_out(
    work: Callable[..., object],
    files: Sequence[object],
    count: int,
    hear: Callable[[int, float | _Done], None],
) -> None:
    waiting, workers = enumerate(files), list[_Worker]()
    busy: dict[Any, tuple[_Worker, int]] = {}

    def hire() -> _Worker:
        workers.append(_Worker(work))
        return workers[-1]

    def employ(worker: _Worker) -> None:
        if task := next(waiting, None):
            worker = worker if worker.process.is_alive() else hire()
            worker.take(task[1])
            busy[worker.pipe] = worker, task[0]

    with ExitStack() as stack:
        stack.callback(_dismiss, workers)
        stack.enter_context(at_signal(partial(_dismiss, workers)))
        count = count if _START_METHOD == "fork" else min(count, _MOST_SPAWNED)
        # All are started before any is waited for.
        for worker in [hire() for _ in range(count)]:
            employ(worker)
        while busy:
            for worker, index in [busy[pipe] for pipe in wait(list(busy))]:
                if isinstance(news := worker.news(files[index]), logging.LogRecord):
                    logging.getLogger(news.name).handle(news)
                    continue
                hear(index, news)
                if isinstance(news, _Done):
                    del busy[worker.pipe]
                    employ(worker)


def _dismiss(workers: "list[_Worker]") -> None:
    for worker in workers:
        worker.process.terminate()
    # A worker that has only just been forked loses the signal, and one in a long call is late.
    deadline = time.monotonic() + _GRACE_SECONDS
    for worker in workers:
        worker.process.join(max(0, deadline - time.monotonic()))
        worker.process.kill()
        worker.process.join(_GRACE_SECONDS)
        worker.pipe.close()


class _Worker:
    def __init__(self, work: Callable[..., object]) -> None:
        context: Any = multiprocessing.get_context(_START_METHOD)
        self.pipe, far_end = context.Pipe()
        # A spawned worker gets its work later, so that it imports nothing before it is set up.
        self._unsent = None if _START_METHOD == "fork" else work
        inherited = None if self._unsent else work
        self.process = context.Process(target=_serve, args=(far_end, inherited))
        with far_end:
            self.process.start()

    def take(self, file: object) -> None:
        with suppress(ConnectionError):  # `news` tells of its death.
            if self._unsent:
                # Not `send`, with which torch would move a net's weights to shared memory.
                self.pipe.send_bytes(pickle.dumps(self._unsent))
                self._unsent = None
            self.pipe.send(file)

    def news(self, file: object) -> float | logging.LogRecord | _Done:
        try:
            return self.pipe.recv()
        except (EOFError, ConnectionError):
            self.process.join()
            # Ctrl-C can reach a worker before this process, and is no fault of the file.
            if self.process.exitcode == 128 + signal.SIGINT:
                signal.raise_signal(signal.SIGINT)
            cause = describe_status(self.process.exitcode or 0)
            return _Done(PulseError(f"{file}: its worker ended: {cause}"))


def _serve(pipe: Connection, work: Callable[..., object] | None) -> None:
    with exiting_on_signals(), suppress(EOFError, ConnectionError):
        threading.Thread(target=_end_with_parent, daemon=True).start()
        keep_to_one_cpu()
        log = logging.getLogger("pulse")
        log.handlers, log.propagate = [QueueHandler(SimpleNamespace(put_nowait=pipe.send))], False
        log.setLevel(logging.INFO)
        work = work or pickle.loads(pipe.recv_bytes())
        while True:
            pipe.send(_attempt(work, pipe.recv(), pipe.send))


def _end_with_parent() -> None:
    """Leave no orphan to hold the locks if the parent is killed outright."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
