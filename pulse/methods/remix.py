"""A PU teacher, then self-training on remixes, after RemixIT (Tzinis et al. 2022)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pulse.config.settings import Settings
from pulse.config.values import boolean, choice, integer, setting
from pulse.data.features import TrainingData
from pulse.data.sampling import mean_power, shuffled_index
from pulse.methods.pu import Pu, PuPhase
from pulse.nets import CompactNet
from pulse.phases.clip_phase import ClipPhase
from pulse.phases.folder_check import Probe
from pulse.phases.paired import helper_settings
from pulse.phases.self_training import (
    LEAST_TARGET_SHARE,
    TARGET_EXPONENT,
    MaskFunction,
    SelfTraining,
    soft_mask,
)
from pulse.training.phase import Example

# Masks are computed for a pool of clips at a time, so that neither their memory nor their
# cost grows with the corpus.
_POOL_CLIPS, _USES_OF_A_MASK = 768, 12
# Of this many noisy clips, the one whose target is surest makes the example.
_CANDIDATES = 3


class _Label(NamedTuple):
    #: In steps of 1/65535.
    mask: np.ndarray
    #: The error that a Wiener filter with this mask expects, over the power that it keeps.
    doubt: float


class Teacher(PuPhase):
    name = "teacher"


class Student(SelfTraining):
    def __init__(self, first_mask: MaskFunction, settings: Settings, data: TrainingData) -> None:
        keys = settings.of(Remix)
        super().__init__(first_mask, settings, data, keys.rounds, keys.screen_noise)
        self._masks: dict[int, _Label] = {}
        self._pool = -1

    def before_step(self, step: int) -> None:
        if self.is_round_over(step):
            self.begin_round(step)
            self._masks.clear()

    def noise_clip(self, index: int, rng: np.random.Generator) -> np.ndarray:
        return self.data.noise.spectrum(self.screen.trusted(index, rng) if self.screen else index)

    def example(self, number: int) -> Example:
        index = min(self._candidates(number), key=lambda index: self._label(index).doubt)
        noisy = self.data.noisy.spectrum(index)
        target = noisy * (self._label(index).mask * np.float32(1 / 65535))
        return self.with_noise(target, number, LEAST_TARGET_SHARE * mean_power(noisy))

    def _candidates(self, number: int) -> list[int]:
        size = min(_POOL_CLIPS, len(self.data.noisy))
        pool = number // (size * _USES_OF_A_MASK)
        if pool != self._pool and size < len(self.data.noisy):
            self._masks.clear()
        self._pool = pool
        draws = range(number * _CANDIDATES, (number + 1) * _CANDIDATES)
        members = (shuffled_index(self.plan.seed, "pool", size, draw) for draw in draws)
        return [self.draw.index(self.data.noisy, pool * size + member) for member in members]

    def _label(self, index: int) -> _Label:
        if index not in self._masks:
            magnitude = np.abs(self.data.noisy.spectrum(index))
            mask = self.mask(self.labelling_mask, magnitude)
            kept = mask * magnitude
            doubt = float(np.vdot(kept, magnitude - kept) / (np.vdot(kept, kept) + 1e-30))
            mask = mask**TARGET_EXPONENT if self.round else mask
            self._masks[index] = _Label((mask * 65535).astype(np.uint16), doubt)
        return self._masks[index]


def wiener_mask(magnitude: Tensor) -> Tensor:
    """A filter with no training: it takes each bin's 30th percentile as its noise floor."""
    power = magnitude.square()
    # For Gaussian noise, that percentile is -ln(0.7) of the mean power.
    noise = power.quantile(0.3, dim=1, keepdim=True) / -np.log(0.7)
    smooth = torch.nn.functional.avg_pool2d(power, 3, 1, 1, count_include_pad=False)
    return (1 - 1.5 * noise / smooth.clamp_min(1e-30)).clamp_min(0)


class Remix(Pu):
    teacher: str = setting("pu", choice("pu", "filter"), "remix: source of the first targets")
    teacher_steps: int = setting(150, integer(1), "remix: steps for the PU teacher", is_length=True)
    rounds: int = setting(8, integer(1), "remix: sets of targets, the teacher's included")
    screen_noise: bool = setting(
        False, boolean, "remix: set aside noise-only clips that seem to hold the wanted sound"
    )

    def plan(self, settings: Settings, data: TrainingData) -> list[ClipPhase]:
        probe = self.plan_probe(settings, data) if self.teacher == "pu" else []
        teacher, first_mask = self.plan_teacher(settings, data, probe)
        return [*probe, *teacher, Student(first_mask, settings, data)]

    def plan_teacher(
        self, settings: Settings, data: TrainingData, probe: Sequence[Probe]
    ) -> tuple[list[Teacher], MaskFunction]:
        """The teacher, if it needs training, and the mask that makes the first targets."""
        if self.teacher == "filter":
            return [], wiener_mask
        net = CompactNet(settings.stft.bins, local=True)
        plain = helper_settings(settings, self.teacher_steps)
        teacher = Teacher(net, plain.changed(pu_loss="logistic", risk="nnpu"), data, probe)
        return [teacher], soft_mask(net)
