"""The default: self-training on remixes so varied that it keeps sounds it has never heard."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pulse.config.settings import Settings
from pulse.data.augment import remix
from pulse.data.features import TrainingData
from pulse.data.sounds import drawn_sound
from pulse.losses.approximation import compressed_loss, log_error_loss
from pulse.methods.remix import Remix
from pulse.phases.clip_phase import ClipPhase, Report
from pulse.phases.cropped import CroppedPhase
from pulse.phases.folder_check import ALIKE, SWAPPED, QuietProbe
from pulse.phases.self_training import (
    LEAST_TARGET_SHARE,
    TARGET_EXPONENT,
    MaskFunction,
    SelfTraining,
)
from pulse.phases.target_pool import RARE, TargetPool
from pulse.training.phase import Example

# Masks are computed for a pool of clips, so that their cost does not grow with the corpus.
_POOL_CLIPS = 640
_MADE_UP_SHARE = 0.11
_WARPED_SHARE, _MOST_WARP = 0.4, 1.7
# What the mask removes from a noisy clip stands for noise that the noise folder lacks. Early
# masks also remove signal, which the student would then learn to erase.
_LEFTOVER_SHARE, _FIRST_ROUND_WITH_LEFTOVERS = 0.2, 3
_COMPRESSED_WEIGHT = 0.3
_FEWEST_STEPS_TO_JUDGE = 300
_RARE = (
    "The sound you want is rare: about {:.0%} of the noisy clips seem to hold it, and training "
    "used the plainest of them. Faint or unusual calls are the most at risk. More recordings "
    "of the sound would help."
)


class OpenStudent(SelfTraining, CroppedPhase):
    averaged_steps, screen_patience = 60, 3
    #: The noisy clips of this round, and the noise clips that it leaves out.
    pool: Tensor
    set_aside: Tensor

    def __init__(
        self, first_mask: MaskFunction, probe: QuietProbe, settings: Settings, data: TrainingData
    ) -> None:
        keys = settings.of(OpenRemix)
        super().__init__(first_mask, settings, data, keys.rounds, keys.screen_noise)
        self._probe = (probe,)  # In a tuple, to keep it out of this phase's state.
        self._targets: TargetPool | None = None
        self.register_buffer("pool", self._next_pool([]))
        self.register_buffer("set_aside", torch.zeros(len(data.noise), dtype=torch.bool))

    @property
    def targets(self) -> TargetPool:
        if self._targets is None:
            mask_of = partial(self.mask, self.labelling_mask)
            exponent = TARGET_EXPONENT if self.round else 1.0
            self._targets = TargetPool(
                self.pool.tolist(), self.data, self.settings.stft, mask_of, exponent, self.threads
            )
        return self._targets

    def before_step(self, step: int) -> None:
        if self.is_round_over(step):
            is_rare = self.targets.share < RARE
            found = self.targets.members if is_rare else []
            self.begin_round(step)
            self.pool.copy_(self._next_pool(found))
            self.set_aside.fill_(False)
            self.set_aside[self.screen.suspects() if self.screen else []] = True
            self._targets = None
        _ = self.targets

    def _next_pool(self, found: Sequence[int]) -> Tensor:
        """The clips that were found to hold a rare sound stay, and others come in turn."""
        size = min(_POOL_CLIPS, len(self.data.noisy))
        first = int(self.round) * size
        fresh = (self.draw.index(self.data.noisy, n) for n in range(first, first + 2 * size))
        return torch.tensor(list(dict.fromkeys([*found, *fresh]))[:size])

    def example(self, number: int) -> Example:
        rng = self.draw.rng(number)
        target, noise = self._target(number, rng), self._noise(rng)
        return self.cropped(
            *remix(target, noise, self.context_frames, rng, LEAST_TARGET_SHARE), rng
        )

    def _target(self, number: int, rng: np.random.Generator) -> np.ndarray:
        if rng.random() < _MADE_UP_SHARE:
            draws, stft = number * _MADE_UP_SHARE, self.settings.stft
            return drawn_sound(self.plan.seed, draws, self.context_frames, stft, rng)
        index = self.targets.choose(rng)
        if rng.random() < _WARPED_SHARE:
            speed = _MOST_WARP ** rng.uniform(-1, 1)
            return self.targets.tape(index).play(self.context_frames, speed, rng)
        return self.targets.target(index)

    def _noise(self, rng: np.random.Generator) -> np.ndarray:
        if int(self.round) >= _FIRST_ROUND_WITH_LEFTOVERS and rng.random() < _LEFTOVER_SHARE:
            return self.targets.leftover(rng)
        while self.set_aside[index := int(rng.integers(len(self.data.noise)))]:
            pass
        return self.data.noise.spectrum(index)

    def example_losses(self, masks: Tensor, target: Tensor, noise: Tensor) -> Tensor:
        terms = masks[:, 0], target + noise, target
        return log_error_loss(*terms) + _COMPRESSED_WEIGHT * compressed_loss(*terms)

    def report(self) -> Report:
        share, warnings = self.targets.share, super().report().warnings
        if share < RARE and self.steps >= _FEWEST_STEPS_TO_JUDGE:
            doubts = self._probe[0].doubts()
            if SWAPPED in doubts:
                warnings = [SWAPPED]
            else:
                warnings = [ALIKE if share < 0.03 else _RARE.format(share), *warnings]
        return Report(warnings, {"share_with_sound": share})


class OpenRemix(Remix):
    def plan(self, settings: Settings, data: TrainingData) -> list[ClipPhase]:
        probe = QuietProbe(settings, data)
        teacher, first_mask = self.plan_teacher(settings, data, [probe])
        return [probe, *teacher, OpenStudent(first_mask, probe, settings, data)]
