"""Make the examples of the next steps on other threads, while the first one trains."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

import torch

from pulse.threads import Background, helper_threads
from pulse.training.phase import Example, ExampleOf, Phase
from pulse.training.ranks import Ranks

# Enough to ride out a slow example, or a moment in which another process has the core.
_STEPS_AHEAD = 16
# More would only wait for Python's lock.
_MOST_HELPERS = 4


@contextmanager
def example_source(phase: Phase, ranks: Ranks) -> Iterator[Callable[[int], ExampleOf]]:
    """Yields a function from a step, once `before_step` has run, to that step's examples."""
    threads = torch.get_num_threads()
    if not phase.works_ahead or (threads < 2 and ranks.device.type == "cpu"):
        yield lambda step: phase.example
        return
    # A small net gains little from a second thread, and its threads wait for each other.
    torch.set_num_threads(max(1, threads // 2) if ranks.device.type == "cpu" else 1)
    helpers = min(_MOST_HELPERS, max(1, threads // torch.get_num_threads() - 1))
    helper, phase.threads = helper_threads(helpers), min(helpers + 1, threads)
    try:
        with helper_threads(1) as second_helper:
            phase.background = Background(second_helper)
            yield _Ahead(phase, ranks, helper).examples
    finally:
        phase.background = Background()
        helper.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


class _Ahead:
    def __init__(self, phase: Phase, ranks: Ranks, helper: ThreadPoolExecutor) -> None:
        self._phase, self._slots, self._helper = phase, ranks.share(phase.plan.batch_size), helper
        self._made: dict[int, Future[dict[int, Example]]] = {}

    def examples(self, step: int) -> ExampleOf:
        for coming in range(step, min(step + _STEPS_AHEAD, self._phase.next_change(step))):
            if coming not in self._made:
                self._made[coming] = self._helper.submit(self._make, coming)
        return self._made.pop(step).result().__getitem__

    def _make(self, step: int) -> dict[int, Example]:
        numbers = (step * self._phase.plan.batch_size + slot for slot in self._slots)
        return {number: self._phase.example(number) for number in numbers}
