"""Enhance many files, one to a core."""

import logging
import multiprocessing
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection, wait
from types import SimpleNamespace

import torch

from pulse.errors import PulseError
from pulse.inference.file_enhancer import FileEnhancer, Outcome
from pulse.inference.output_plan import Target
from pulse.processes import describe_status, die_with_parent


def enhance_all(
    enhance: FileEnhancer, targets: Sequence[Target], cores: int, show: Callable[[float], object]
) -> list[Outcome]:
    """`show` hears how many files are done, counting parts of files."""
    outcomes: dict[int, Outcome] = {}
    shares: dict[int, float] = {}

    def hear(index: int, news: float | Outcome) -> None:
        if isinstance(news, Outcome):
            outcomes[index] = news
            shares.pop(index, None)
        else:
            shares[index] = min(1, shares.get(index, 0) + news)
        show(len(outcomes) + sum(shares.values()))

    # Forked workers need not import torch again. Only on Linux is that safe.
    if (count := min(cores, len(targets))) > 1 and sys.platform == "linux":
        _share_out(enhance, targets, count, hear)
    else:
        for index, target in enumerate(targets):
            hear(index, enhance(target, partial(hear, index)))
    return [outcomes[index] for index in range(len(targets))]


def _share_out(
    enhance: FileEnhancer,
    targets: Sequence[Target],
    count: int,
    hear: Callable[[int, float | Outcome], None],
) -> None:
    waiting, workers = iter(range(len(targets))), []
    busy: dict[Connection, _Worker] = {}

    def employ(worker: _Worker | None) -> None:
        if (index := next(waiting, None)) is not None:
            if not worker:
                workers.append(worker := _Worker(enhance, targets))
            worker.take(index)
            busy[worker.pipe] = worker

    try:
        for _ in range(count):
            employ(None)
        while busy:
            for worker in [busy[pipe] for pipe in wait(busy)]:  # type: ignore[index]
                if isinstance(news := worker.news(), logging.LogRecord):
                    logging.getLogger(news.name).handle(news)
                    continue
                hear(worker.index, news)
                if isinstance(news, Outcome):
                    del busy[worker.pipe]
                    employ(worker if worker.process.is_alive() else None)
    finally:
        for worker in workers:
            worker.process.terminate()
        for worker in workers:
            worker.process.join()
            worker.pipe.close()


class _Worker:
    def __init__(self, enhance: FileEnhancer, targets: Sequence[Target]) -> None:
        context, self._targets, self.index = multiprocessing.get_context("fork"), targets, 0
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_work, args=(enhance, targets, far_end))
        with far_end:
            self.process.start()

    def take(self, index: int) -> None:
        self.index = index
        with suppress(ConnectionError):  # `news` tells of its death.
            self.pipe.send(index)

    def news(self) -> float | logging.LogRecord | Outcome:
        try:
            return self.pipe.recv()
        except (EOFError, ConnectionError):
            self.process.join()
            source, cause = self._targets[self.index].source, self.process.exitcode or 0
            return Outcome(
                error=PulseError(f"{source}: its worker ended: {describe_status(cause)}")
            )


def _work(enhance: FileEnhancer, targets: Sequence[Target], pipe: Connection) -> None:
    die_with_parent()
    # The parent answers Ctrl-C with SIGTERM, and one signal lets the clean-up finish.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(1)
    logging.getLogger("pulse").handlers = [QueueHandler(SimpleNamespace(put_nowait=pipe.send))]
    while True:
        pipe.send(enhance(targets[pipe.recv()], pipe.send))
