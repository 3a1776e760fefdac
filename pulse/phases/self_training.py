"""A student whose running average takes over the labelling, a fixed number of times."""

import copy
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pulse.config.settings import Settings
from pulse.data.features import TrainingData
from pulse.nets import MaskNet, build_net
from pulse.phases.clip_phase import Report
from pulse.phases.screening import NoiseScreen
from pulse.phases.targeted import TargetedPhase

# The student first relabels when it has caught up with the teacher, and last well before the end.
_FIRST_RELABELLING, _LAST_RELABELLING = 0.2, 0.85
#: A Wiener mask m leaves m times the signal's power, so each round would erode the last.
#: Its square root leaves all of it.
TARGET_EXPONENT = 0.55
#: A clip whose target has less of its power than this is taken to hold no signal.
LEAST_TARGET_SHARE = 0.05

MaskFunction = Callable[[Tensor], Tensor]


class SelfTraining(TargetedPhase):
    name = "student"
    averaged_steps, screen_patience = 25, 1
    #: How often the student has taken over the labelling.
    round: Tensor

    def __init__(
        self,
        first_mask: MaskFunction,
        settings: Settings,
        data: TrainingData,
        rounds: int,
        screens_noise: bool,
    ) -> None:
        super().__init__(build_net(settings), settings, data)
        self.average = copy.deepcopy(self.net).requires_grad_(False)
        self.labeller = copy.deepcopy(self.average)
        self.register_buffer("round", torch.tensor(0))
        self.screen = (
            NoiseScreen(data.noise, self.steps, self.screen_patience) if screens_noise else None
        )
        self._first_mask = first_mask
        # A fixed number of rounds, however long the run, bounds how far targets can erode.
        shares = np.linspace(_FIRST_RELABELLING, _LAST_RELABELLING, rounds - 1)
        self._relabel_at = (shares * self.steps).astype(int)

    def train(self, mode: bool = True) -> "SelfTraining":
        # The screen may be listening to the average on another thread, with no dropout.
        self.training = mode
        for child in self.children():
            child.train(mode and child is not self.average)
        return self

    @property
    def result(self) -> MaskNet:
        return self.average

    @property
    def labelling_mask(self) -> MaskFunction:
        return soft_mask(self.labeller) if self.round else self._first_mask

    def is_round_over(self, step: int) -> bool:
        return int((self._relabel_at <= step).sum()) > int(self.round)

    def begin_round(self, step: int) -> None:
        self.chores.wait()
        self.labeller.load_state_dict(self.average.state_dict())
        self.round.fill_(int((self._relabel_at <= step).sum()))

    def next_change(self, step: int) -> int:
        return int(min(self._relabel_at[self._relabel_at > step], default=self.steps))

    @torch.no_grad()
    def after_step(self, step: int) -> None:
        share = 1 / min(self.averaged_steps, 1 + step / 5)
        for average, current in zip(self.average.parameters(), self.net.parameters(), strict=True):
            average.lerp_(current, share)
        for kept, statistics in zip(self.average.buffers(), self.net.buffers(), strict=True):
            kept.copy_(statistics)
        if self.screen:
            mask_of = partial(self.mask, soft_mask(self.average))
            self.chores.start(partial(self.screen.listen, step, mask_of))

    def report(self) -> Report:
        return Report(self.screen.warnings() if self.screen else [])

    @torch.no_grad()
    def mask(self, mask_of: MaskFunction, magnitude: np.ndarray) -> np.ndarray:
        return mask_of(torch.from_numpy(magnitude)[None].to(self.device))[0].cpu().numpy()


def soft_mask(net: MaskNet) -> MaskFunction:
    return lambda magnitude: (-net.eval()(magnitude)[:, 0]).sigmoid()
