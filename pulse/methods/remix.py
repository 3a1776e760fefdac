"""Self-training on plain remixes, after RemixIT (Tzinis et al. 2022).

It erases sounds that are unlike its targets, so `open_remix.py` is the default.
"""

from typing import NamedTuple

import numpy as np

from pulse.config.keys import SelfTrainingKeys
from pulse.config.settings import Settings
from pulse.data.features import TrainingData
from pulse.data.sampling import mean_power, shuffled_index
from pulse.methods.base import ClipPhase, Method
from pulse.methods.checks import Probe
from pulse.methods.self_training import MaskFunction, SelfTraining, plan_teacher, uncertainty
from pulse.training.phase import Example

# Masks are computed for a pool of clips at a time, so that neither their memory nor their
# cost grows with the corpus.
_POOL_CLIPS, _USES_OF_A_MASK = 768, 12
# As in the default, whose config/tuning.py and keys explain them.
_CANDIDATES, _TARGET_EXPONENT, _LEAST_TARGET_POWER = 3, 0.55, 0.05


class Remix(Method):
    def plan(self, settings: Settings, data: TrainingData) -> list[ClipPhase]:
        has_teacher = settings.of(SelfTrainingKeys).teacher == "pu"
        probe = Probe.if_needed(settings, data) if has_teacher else None
        teacher, first_mask = plan_teacher(settings, data, probe)
        return [*([probe] if probe else []), *teacher, Student(first_mask, settings, data)]


class _Label(NamedTuple):
    #: In steps of 1/65535.
    mask: np.ndarray
    uncertainty: float


class Student(SelfTraining):
    averaged_steps, screen_patience = 25, 1

    def __init__(self, first_mask: MaskFunction, settings: Settings, data: TrainingData) -> None:
        super().__init__(first_mask, settings, data)
        self._masks: dict[int, _Label] = {}
        self._pool = -1

    def before_step(self, step: int) -> None:
        if self.is_round_over(step):
            self.begin_round(step)
            self._masks.clear()

    def example(self, number: int) -> Example:
        index = min(self._candidates(number), key=lambda index: self._label(index).uncertainty)
        noisy = self.data.noisy.spectrum(index)
        target = noisy * (self._label(index).mask * np.float32(1 / 65535))
        return self.with_noise(target, number, _LEAST_TARGET_POWER * mean_power(noisy))

    def noise_clip(self, index: int, rng: np.random.Generator) -> np.ndarray:
        suspects = self.screen.suspects() if self.screen else ()
        while index in suspects:
            index = int(rng.integers(len(self.data.noise)))
        return self.data.noise.spectrum(index)

    def is_set_aside(self, noise_clips: np.ndarray) -> np.ndarray:
        return np.ones(len(noise_clips), bool)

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
            gain = mask**_TARGET_EXPONENT if self.round else mask
            label = _Label((gain * 65535).astype(np.uint16), uncertainty(mask, magnitude))
            self._masks[index] = label
        return self._masks[index]
