"""How many threads a net may use, and threads whose arithmetic is that of their starter."""

import os
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from pulse.resources import usable_cpus


def thread_count() -> int:
    """The threads on which to run a net: the usable CPUs, or fewer by `OMP_NUM_THREADS`."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    most = int(asked) if asked.isdecimal() else 0
    return min(usable_cpus(), most or sys.maxsize)


def helper_threads(count: int) -> ThreadPoolExecutor:
    if not (torch := sys.modules.get("torch")):
        return ThreadPoolExecutor(count)
    # A new thread takes torch's thread count late. Until then a transform is split over all
    # the cores, and rounds differently, so a resumed run would differ from an unbroken one.
    threads = torch.get_num_threads()
    return ThreadPoolExecutor(count, initializer=torch.set_num_threads, initargs=(threads,))


class Background:
    """Work that is done in order: on the helper if there is one, and otherwise at once."""

    def __init__(self, helper: ThreadPoolExecutor | None = None) -> None:
        self._helper = helper
        self._running: Future[None] | None = None

    def start(self, work: Callable[[], None]) -> None:
        self.wait()
        if self._helper:
            self._running = self._helper.submit(work)
        else:
            work()

    def wait(self) -> None:
        running, self._running = self._running, None
        if running:
            running.result()
