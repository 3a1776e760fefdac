"""The gradient of one global batch, however it is split over ranks and micro-batches."""

import numpy as np
import torch
from torch import Tensor

from pulse.data.sampling import generator
from pulse.training.phase import Objective, Phase
from pulse.training.ranks import Ranks

_GPU_FRAMES_FACTOR = 25


def accumulate_gradients(phase: Phase, step: int, ranks: Ranks, micro_batch: int) -> Objective:
    """Leave in each parameter's `grad` what one device would get from the whole batch."""
    batch_size = phase.plan.batch_size
    numbers = [step * batch_size + slot for slot in ranks.share(batch_size)]
    size = micro_batch or _fitting_examples(phase, ranks)
    chunks = [numbers[start : start + size] for start in range(0, len(numbers), size)]

    def terms_of(chunk: list[int]) -> Tensor:
        columns = zip(*map(phase.example, chunk), strict=True)
        batch = [torch.from_numpy(np.stack(column)).to(ranks.device) for column in columns]
        dropout_rng = generator(phase.plan.seed, f"dropout of {phase.name}", chunk[0])
        _seed_torch(int(dropout_rng.integers(1 << 62)), ranks.device)
        return phase.terms(batch, step) * (len(chunk) / batch_size)

    # The nnPU branch is known only once every chunk has been seen. Rather than keep all
    # their graphs, assume the usual branch, and go over the chunks again if that was wrong.
    phase.net.zero_grad()
    totals = torch.zeros(phase.term_count, dtype=torch.float64)
    for chunk in chunks:
        terms = terms_of(chunk)
        totals += terms.detach().cpu()
        if chunk is not chunks[-1]:
            terms.sum().backward()
    objective = phase.objective(ranks.sum(totals).tolist(), step)
    if chunks:
        coefficients = terms.new_tensor(objective.coefficients)
        is_usual = all(coefficient == 1 for coefficient in objective.coefficients)
        if not is_usual:
            phase.net.zero_grad()
        (terms @ coefficients).backward()
        for chunk in [] if is_usual else chunks[:-1]:
            (terms_of(chunk) @ coefficients).backward()
    if ranks.size > 1:
        _sum_gradients(list(phase.net.parameters()), ranks)
    return objective


def _seed_torch(seed: int, device: torch.device) -> None:
    # torch.manual_seed would also queue a call, with a traceback, for each absent backend.
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        torch.cuda.manual_seed(seed)


def _fitting_examples(phase: Phase, ranks: Ranks) -> int:
    frames = phase.net.frames_at_once * (_GPU_FRAMES_FACTOR if ranks.device.type == "cuda" else 1)
    return max(1, frames // phase.frames_per_example)


def _sum_gradients(parameters: list[torch.nn.Parameter], ranks: Ranks) -> None:
    gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
    total = ranks.sum(torch.cat([gradient.flatten() for gradient in gradients]))
    parts = total.split([parameter.numel() for parameter in parameters])
    for parameter, part in zip(parameters, parts, strict=True):
        parameter.grad = part.view_as(parameter)
