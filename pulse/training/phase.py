"""What the training loop needs of a method."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor, nn

from pulse.config.settings import TrainSettings
from pulse.nets import MaskNet
from pulse.threads import Chores

Example = tuple[np.ndarray, ...]


@dataclass(frozen=True)
class Objective:
    """The factor on each term of the loss, and the values to log."""

    coefficients: tuple[float, ...]
    log: dict[str, float] = field(default_factory=dict)


class Phase(nn.Module):
    """One net optimised for a number of steps.

    A checkpoint holds its `state_dict`, so the names of its attributes are part of that format.
    """

    name = "train"
    term_count = 1
    #: Examples that the device has room for, once it has run out of memory.
    most_at_once: int | None = None
    #: Whether `example` may be called on another thread, for any step before `next_change`.
    works_ahead = False
    #: Threads that `before_step` may keep busy.
    threads = 1

    def __init__(self, net: MaskNet, plan: TrainSettings, examples_an_epoch: int) -> None:
        super().__init__()
        self.net, self.plan = net, plan
        #: For work that `after_step` leaves to run beside the next step.
        self.chores = Chores()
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
