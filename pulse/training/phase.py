"""What the training loop needs of a method."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor, nn

from pulse.config.settings import TrainSettings
from pulse.nets import MaskNet
from pulse.threads import Background
from pulse.training.ranks import Ranks

Example = tuple[np.ndarray, ...]
ExampleOf = Callable[[int], Example]


@dataclass(frozen=True)
class Objective:
    """The factor on each term of the loss, and the values to log."""

    coefficients: tuple[float, ...]
    log: dict[str, float] = field(default_factory=dict)


def has_bfloat16(device: torch.device) -> bool:
    """Whether it has instructions for it. Emulated, it is far slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.cpu._is_avx512_bf16_supported()


class Phase(nn.Module):
    """One net optimised for a number of steps.

    A checkpoint holds its `state_dict`, so the names of its attributes are part of that format.
    """

    #: Seeds its draws, and names it in training.json.
    name = "train"
    #: For the log and the progress bar, if that is not its name.
    title = ""
    #: Whether no later phase builds on it.
    stands_alone = False
    term_count = 1
    #: Examples that the device has room for, once it has run out of memory.
    most_at_once: int | None = None
    #: Whether `example` may be called on another thread, for any step before `next_change`.
    works_ahead = False
    #: Threads that `before_step` may keep busy.
    threads = 1
    #: Those that train together. Each calls `before_step` and `report` alike.
    ranks = Ranks()

    def __init__(self, net: MaskNet, plan: TrainSettings, examples_an_epoch: int) -> None:
        super().__init__()
        self.net, self.plan = net, plan
        #: For work that `after_step` leaves to run beside the next step.
        self.background = Background()
        self.steps_per_epoch = -(-examples_an_epoch // plan.batch_size)
        steps = plan.steps or plan.epochs * self.steps_per_epoch
        self.steps = min(steps, plan.max_steps or steps)

    def example(self, number: int) -> Example:
        """The arrays of the phase's n-th example, the same whenever and wherever it is made."""
        raise NotImplementedError

    def terms(self, batch: Sequence[Tensor], step: int) -> Tensor:
        """The terms of the loss, (term_count,), each a mean over the examples."""
        raise NotImplementedError

    def objective(self, terms: Sequence[float], step: int) -> Objective:
        """Combine the terms, given their means over the batch of all ranks."""
        return Objective((1.0,), {"loss": terms[0]})

    def next_change(self, step: int) -> int:
        """The next step whose `before_step` changes what `example` returns."""
        return self.steps

    def before_step(self, step: int) -> None:
        pass

    def after_step(self, step: int) -> None:
        pass

    def finish(self) -> None:
        pass

    def autocast(self) -> AbstractContextManager[object]:
        """Where the net runs in bfloat16, if the settings ask for it and the device has it."""
        is_on = self.plan.precision == "bfloat16" and has_bfloat16(self.device)
        return torch.autocast(self.device.type, torch.bfloat16) if is_on else nullcontext()

    def score(self, features: Tensor) -> Tensor:
        """The net's scores, in float32 for the loss whatever `precision` is."""
        with self.autocast():
            return self.net.score(features).float()

    @property
    def result(self) -> MaskNet:
        """The net to validate and to keep."""
        return self.net

    @property
    def frames_per_example(self) -> int:
        """Frames that pass through the net for one example, which sets its memory."""
        raise NotImplementedError

    @property
    def device(self) -> torch.device:
        return next(self.net.parameters()).device
