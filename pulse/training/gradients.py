"""The gradient of one global batch, however it is split over ranks and micro-batches."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from pulse.data.sampling import generator
from pulse.errors import PulseError
from pulse.training.phase import ExampleOf, Objective, Phase
from pulse.training.ranks import Ranks

logger = logging.getLogger(__name__)
_MOST_GIBIBYTES = 25
Result = TypeVar("Result")


def accumulate_gradients(
    phase: Phase, step: int, ranks: Ranks, micro_batch: int, example: ExampleOf | None = None
) -> Objective:
    """Leave in each parameter's `grad` what one device would get from the whole batch."""
    size = micro_batch or fitting_examples(phase, ranks.device)
    share = _Share(phase, step, ranks, min(size, phase.most_at_once or size), example)
    totals = share.within_memory(share.sum_terms)
    objective = phase.objective(ranks.sum(totals).tolist(), step)
    share.within_memory(lambda: share.finish_gradients(objective.coefficients))
    if ranks.size > 1:
        _sum_gradients([p for p in phase.net.parameters() if p.requires_grad], ranks)
    return objective


def fitting_examples(phase: Phase, device: torch.device) -> int:
    frames = phase.net.frames_at_once
    if device.type == "cuda":
        # By arithmetic, a CPU's helping of the paper's net takes 0.7 GiB on a GPU.
        gibibytes = torch.cuda.get_device_properties(device).total_memory >> 30
        frames *= min(_MOST_GIBIBYTES, gibibytes)
    return max(1, frames // phase.frames_per_example)


class _Share:
    """One rank's examples of a step, taken a chunk at a time.

    The nnPU branch is known only once every chunk has been seen. Rather than keep all their
    graphs, assume the usual branch, and go over the chunks again if that was wrong.
    """

    def __init__(
        self, phase: Phase, step: int, ranks: Ranks, size: int, example: ExampleOf | None
    ) -> None:
        self.example = example or phase.example
        self.phase, self.step, self.device = phase, step, ranks.device
        batch_size = phase.plan.batch_size
        self.numbers = [step * batch_size + slot for slot in ranks.share(batch_size)]
        self.size = max(1, min(size, len(self.numbers)))
        self._last_terms: Tensor | None = None

    def sum_terms(self) -> Tensor:
        """Also takes the usual gradient of all chunks but the last, whose graph it keeps."""
        self.phase.net.zero_grad()
        totals, chunks = torch.zeros(self.phase.term_count, dtype=torch.float64), self._chunks()
        for chunk in chunks:
            terms = self._terms(chunk)
            totals += terms.detach().cpu()
            if chunk is chunks[-1]:
                self._last_terms = terms
            else:
                terms.sum().backward()
        return totals

    def finish_gradients(self, coefficients: Sequence[float]) -> None:
        last, self._last_terms = self._last_terms, None
        is_reusable = last is not None and all(coefficient == 1 for coefficient in coefficients)
        if not is_reusable:
            self.phase.net.zero_grad()
        chunks = self._chunks()
        if last is not None:
            (last @ last.new_tensor(coefficients)).backward()
            chunks.pop()
        for chunk in [] if is_reusable else chunks:
            terms = self._terms(chunk)
            (terms @ terms.new_tensor(coefficients)).backward()

    def within_memory(self, work: Callable[[], Result]) -> Result:
        """Halve the chunks until the work fits. It calls on no other rank, so it can be redone."""
        while True:
            # The failed graph is freed only when its exception is.
            with suppress(torch.OutOfMemoryError):
                return work()
            if self.size == 1:
                raise PulseError(
                    f"{self.device} has too little free memory for one example; "
                    "use a larger GPU, or lower crop_frames or clip_samples"
                )
            self.size = self.phase.most_at_once = self.size // 2
            logger.warning("Out of memory on %s; micro_batch is now %d", self.device, self.size)

    def _chunks(self) -> list[list[int]]:
        starts = range(0, len(self.numbers), self.size)
        return [self.numbers[start : start + self.size] for start in starts]

    def _terms(self, chunk: list[int]) -> Tensor:
        phase = self.phase
        columns = zip(*map(self.example, chunk), strict=True)
        batch = [torch.from_numpy(np.stack(column)).to(self.device) for column in columns]
        dropout_rng = generator(phase.plan.seed, f"dropout of {phase.name}", chunk[0])
        _seed_torch(int(dropout_rng.integers(1 << 62)), self.device)
        return phase.terms(batch, self.step) * (len(chunk) / phase.plan.batch_size)


def _seed_torch(seed: int, device: torch.device) -> None:
    # torch.manual_seed would also queue a call, with a traceback, for each absent backend.
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        torch.cuda.manual_seed(seed)


def _sum_gradients(parameters: list[torch.nn.Parameter], ranks: Ranks) -> None:
    gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
    total = ranks.sum(torch.cat([gradient.flatten() for gradient in gradients]))
    parts = total.split([parameter.numel() for parameter in parameters])
    for parameter, part in zip(parameters, parts, strict=True):
        parameter.grad = part.view_as(parameter)
