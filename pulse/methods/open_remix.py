"""The default: self-training on remixes so varied that it keeps sounds it has never heard.

A labeller masks the noisy clips, which gives targets. A target is mixed with fresh noise through
`AUGMENTATIONS`, and the student learns to recover it. The rounds are in `self_training.py`, the
targets in `target_pool.py`, and the constants in `config/tuning.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pulse.config.keys import OpenRemixKeys
from pulse.config.settings import Settings
from pulse.config.tuning import TUNING
from pulse.data import augment, faults, variations
from pulse.data.features import TrainingData
from pulse.data.sounds import drawn_sound
from pulse.losses.approximation import compressed_loss, log_error_loss
from pulse.methods.base import ClipPhase, Method, Report
from pulse.methods.checks import ALIKE, SWAPPED, Probe
from pulse.methods.self_training import MaskFunction, SelfTraining, plan_teacher
from pulse.methods.target_pool import Labeller, TargetPool
from pulse.training.phase import Example

_UNCHOSEN = np.zeros((0, 0), np.complex64)
# A GPU labels so many clips at once. A CPU is no faster for a batch.
_LABELLED_AT_ONCE = 32
_FEWEST_STEPS_TO_JUDGE = 300
_RARE = (
    "The sound you want is rare: about {:.0%} of the noisy clips seem to hold it, and training "
    "used the clearest of them. Faint or unusual calls are the most at risk. More recordings "
    "of the sound would help."
)


class OpenRemix(Method):
    def plan(self, settings: Settings, data: TrainingData) -> list[ClipPhase]:
        # A rare or a steady sound also raises the probe's doubts, so the student judges them.
        probe = Probe(settings, data, warns=False)
        teacher, first_mask = plan_teacher(settings, data, probe)
        return [probe, *teacher, OpenStudent(first_mask, settings, data, probe.doubts)]

    def collapse_cause(self, removes_all: bool) -> str:
        prior = "high" if removes_all else "low"
        return f"the folders are alike, the prior is too {prior}, or the learning rate is too high"


@dataclass
class StudentMix(augment.Mix):
    student: "OpenStudent" = field(kw_only=True)
    #: The example's place in the run.
    number: int = field(kw_only=True)


def synthetic_target(mix: StudentMix) -> None:
    """Stands for the sounds that neither folder holds."""
    if mix.rng.random() < TUNING.synthetic_share:
        seed, stft = mix.student.plan.seed, mix.student.settings.stft
        draws = mix.number * TUNING.synthetic_share
        mix.target = drawn_sound(seed, draws, mix.frames, stft, mix.rng)


def labelled_target(mix: StudentMix) -> None:
    """A masked noisy clip. At another speed, it stands for other voices and larger animals."""
    if mix.target is _UNCHOSEN:
        targets = mix.student.targets
        index = targets.choose(mix.rng)
        if mix.rng.random() < TUNING.speed_share:
            speed = TUNING.most_speed ** mix.rng.uniform(-1, 1)
            mix.target = targets.loop(index).play(mix.frames, speed, mix.rng)
        else:
            mix.target = targets.target(index)


def residual_noise(mix: StudentMix) -> None:
    """What the mask takes from a noisy clip stands for noise that the noise folder lacks."""
    is_late = int(mix.student.round) >= TUNING.first_round_with_residuals
    if is_late and mix.rng.random() < TUNING.residual_share:
        mix.noise = mix.student.targets.residual(mix.rng)
        if mix.student.keys.steady_residuals:
            # It holds the calls that the mask missed, which the student would learn to erase.
            mix.noise = augment.background(mix.noise)


def recorded_noise(mix: StudentMix) -> None:
    if mix.noise is _UNCHOSEN:
        clips = mix.student.data.noise
        while mix.student.set_aside[index := int(mix.rng.integers(len(clips)))]:
            pass
        mix.noise = clips.spectrum(index)


def others_of_their_kinds(mix: StudentMix) -> None:
    """Without this, a long run learns a few minutes of sound or of noise by heart."""
    if mix.student.keys.variations:
        variations.vary(mix, mix.student.keys.variations)


def recording_faults(mix: StudentMix) -> None:
    if mix.student.keys.faults:
        faults.add_faults(mix, mix.student.settings.stft)


#: How an example is made, in order. To add an augmentation, write a function that replaces
#: `mix.target` or `mix.noise`, and list it between `cut_excerpts` and `set_levels`. Both are
#: complex STFTs, (frames, bins). Draw random numbers only from `mix.rng`.
AUGMENTATIONS: tuple[Callable[[StudentMix], None], ...] = (
    synthetic_target,
    labelled_target,
    residual_noise,
    recorded_noise,
    augment.cut_excerpts,
    others_of_their_kinds,
    augment.reverse_noise,
    augment.draw_snr,
    augment.drop_target,
    augment.equalise_noise,
    augment.set_levels,
    recording_faults,
)


class OpenStudent(SelfTraining):
    works_ahead = True
    #: Those of `AUGMENTATIONS` that it leaves out.
    skipped: tuple[Callable[[StudentMix], None], ...] = ()
    #: The noisy clips of this round, and the noise clips that it leaves out.
    pool: Tensor
    set_aside: Tensor

    def __init__(
        self,
        first_mask: MaskFunction,
        settings: Settings,
        data: TrainingData,
        doubts: Callable[[], list[str]],
    ) -> None:
        """`doubts` gives the folder check's warnings, which it leaves to the student."""
        super().__init__(first_mask, settings, data)
        self.keys, self._doubts = settings.of(OpenRemixKeys), doubts
        self._targets: TargetPool | None = None
        self.register_buffer("pool", self._next_pool([]))
        self.register_buffer("set_aside", torch.zeros(len(data.noise), dtype=torch.bool))

    def example(self, number: int) -> Example:
        rng, frames, least = self.draw.rng(number), self.context_frames, TUNING.least_target_power
        mix = StudentMix(_UNCHOSEN, _UNCHOSEN, frames, rng, least, student=self, number=number)
        for augmentation in AUGMENTATIONS:
            if augmentation not in self.skipped:
                augmentation(mix)
        target, noise = (part.astype(np.complex64, copy=False) for part in (mix.target, mix.noise))
        return self.cropped(target, noise, rng)

    def example_losses(self, masks: Tensor, target: Tensor, noise: Tensor) -> Tensor:
        terms = masks[:, 0], target + noise, target
        return log_error_loss(*terms) + self.keys.compressed_weight * compressed_loss(*terms)

    def before_step(self, step: int) -> None:
        if self.is_round_over(step):
            found = self.targets.members if self.targets.share < TUNING.rare_share else []
            self.begin_round(step)
            self.pool.copy_(self._next_pool(found))
            self.set_aside.fill_(False)
            self.set_aside[self.screen.suspects() if self.screen else []] = True
            self._targets = None
        _ = self.targets

    @property
    def targets(self) -> TargetPool:
        if self._targets is None:
            labeller = Labeller(
                partial(self.masks, self.labelling_mask),
                self.keys.target_exponent if self.round else 1.0,
                1 if self.device.type == "cpu" else _LABELLED_AT_ONCE,
                self.threads,
                self.ranks,
            )
            self._targets = TargetPool(self.pool.tolist(), self.data, self.settings.stft, labeller)
        return self._targets

    def _next_pool(self, found: Sequence[int]) -> Tensor:
        """The clips that were found to hold a rare sound stay, and others come in turn."""
        size = min(TUNING.pool_clips, len(self.data.noisy))
        first = int(self.round) * size
        fresh = (self.draw.index(self.data.noisy, n) for n in range(first, first + 2 * size))
        return torch.tensor(list(dict.fromkeys([*found, *fresh]))[:size])

    def is_set_aside(self, noise_clips: np.ndarray) -> np.ndarray:
        return self.set_aside.cpu().numpy()[noise_clips]

    def report(self) -> Report:
        share, warnings = self.targets.share, super().report().warnings
        if share < TUNING.rare_share and self.steps >= _FEWEST_STEPS_TO_JUDGE:
            if SWAPPED in self._doubts():
                warnings = [SWAPPED]
            else:
                warnings.insert(0, ALIKE if share < TUNING.absent_share else _RARE.format(share))
        return Report(warnings, {"share_with_sound": share})
