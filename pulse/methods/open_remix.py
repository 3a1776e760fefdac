"""The default: self-training on remixes so varied that it keeps sounds it has never heard.

A labeller masks the noisy clips, which gives targets. A target is mixed with fresh noise through
`AUGMENTATIONS`, and the student learns to recover it. The rounds are in `self_training.py`, and
the constants in `config/tuning.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pulse.config.keys import OpenRemixKeys
from pulse.config.settings import Settings, StftSettings
from pulse.config.tuning import TUNING
from pulse.data import augment, faults
from pulse.data.features import FeatureSet, TrainingData
from pulse.data.sampling import mean_power, unit_power
from pulse.data.sounds import drawn_sound
from pulse.losses.approximation import compressed_loss, log_error_loss
from pulse.methods.base import ClipPhase, Method, Report
from pulse.methods.checks import ALIKE, SWAPPED, Probe
from pulse.methods.self_training import MaskFunction, SelfTraining, plan_teacher, uncertainty
from pulse.threads import helper_threads
from pulse.training.phase import Example

_UNCHOSEN = np.zeros((0, 0), np.complex64)
_GAIN_STEP = np.float32(1 / 65535)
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
        return [probe, *teacher, OpenStudent(first_mask, probe.doubts, settings, data)]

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
            speed = mix.student.most_speed ** mix.rng.uniform(-1, 1)
            mix.target = targets.loop(index).play(mix.frames, speed, mix.rng)
        else:
            mix.target = targets.target(index)


def residual_noise(mix: StudentMix) -> None:
    """What the mask takes from a noisy clip stands for noise that the noise folder lacks."""
    is_late = int(mix.student.round) >= TUNING.first_round_with_residuals
    if is_late and mix.rng.random() < TUNING.residual_share:
        mix.noise = mix.student.targets.residual(mix.rng)


def recorded_noise(mix: StudentMix) -> None:
    if mix.noise is _UNCHOSEN:
        clips = mix.student.data.noise
        while mix.student.set_aside[index := int(mix.rng.integers(len(clips)))]:
            pass
        mix.noise = clips.spectrum(index)


def recording_faults(mix: StudentMix) -> None:
    if mix.student.settings.of(OpenRemixKeys).faults:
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
    augment.reverse_noise,
    augment.draw_snr,
    augment.drop_target,
    augment.equalise_noise,
    augment.set_levels,
    recording_faults,
)


class OpenStudent(SelfTraining):
    works_ahead = True
    most_speed = TUNING.most_speed
    #: Those of `AUGMENTATIONS` that it leaves out.
    skipped: tuple[Callable[[StudentMix], None], ...] = ()
    #: The noisy clips of this round, and the noise clips that it leaves out.
    pool: Tensor
    set_aside: Tensor

    def __init__(
        self,
        first_mask: MaskFunction,
        doubts: Callable[[], list[str]],
        settings: Settings,
        data: TrainingData,
    ) -> None:
        super().__init__(first_mask, settings, data)
        self._doubts = doubts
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
        return log_error_loss(*terms) + TUNING.compressed_weight * compressed_loss(*terms)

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
    def targets(self) -> "TargetPool":
        if self._targets is None:
            mask_of = partial(self.mask, self.labelling_mask)
            exponent = TUNING.target_exponent if self.round else 1.0
            self._targets = TargetPool(
                self.pool.tolist(), self.data, self.settings.stft, mask_of, exponent, self.threads
            )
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


class _Label(NamedTuple):
    #: In steps of `_GAIN_STEP`.
    gain: np.ndarray
    uncertainty: float
    #: The share of the clip's power that is surely kept.
    presence: float


class TargetPool:
    """One round's targets. `mask_of` gives a clip's mask, which is raised to `exponent`."""

    def __init__(
        self,
        indices: Sequence[int],
        data: TrainingData,
        stft: StftSettings,
        mask_of: Callable[[np.ndarray], np.ndarray],
        exponent: float,
        threads: int,
    ) -> None:
        self._noisy, self._stft, self._mask_of, self._exponent = data.noisy, stft, mask_of, exponent
        with helper_threads(threads) as workers:
            labels = list(workers.map(lambda index: self._label(data.noisy, index), indices))
            noise = list(workers.map(lambda clip: self._label(*clip).presence, _noise_clips(data)))
        self._labels, self._indices = dict(zip(indices, labels, strict=True)), list(indices)
        self._loops: dict[int, augment.Loop] = {}
        presence = np.array([label.presence for label in labels])
        #: The share of the pool that seems to hold the sound.
        self.share = share_with_sound(presence, np.array(noise))
        #: The clips that give targets.
        self.members = self._indices
        if self.share < TUNING.rare_share:
            count = int(TUNING.trusted_share * self.share * len(indices))
            clearest = np.argsort(-presence)[: max(TUNING.fewest_targets, count)]
            self.members = [indices[place] for place in clearest]

    def choose(self, rng: np.random.Generator) -> int:
        places = rng.integers(len(self.members), size=TUNING.candidates)
        return min((self.members[n] for n in places), key=lambda n: self._labels[n].uncertainty)

    def target(self, index: int) -> np.ndarray:
        """On the scale at which its noisy clip has unit power."""
        return unit_power(self._noisy.spectrum(index)) * (self._labels[index].gain * _GAIN_STEP)

    def loop(self, index: int) -> augment.Loop:
        if index not in self._loops:
            self._loops[index] = augment.Loop(self.target(index), self._stft)
        return self._loops[index]

    def residual(self, rng: np.random.Generator) -> np.ndarray:
        index = self._indices[rng.integers(len(self._indices))]
        return self._noisy.spectrum(index) * (1 - np.square(self._labels[index].gain * _GAIN_STEP))

    def _label(self, clips: FeatureSet, index: int) -> _Label:
        magnitude = np.abs(unit_power(clips.spectrum(index)))
        mask, gate = self._mask_of(magnitude), TUNING.mask_gate
        gain = mask**self._exponent * (1 + gate) * mask / (mask + gate)
        gain = (gain.clip(0, 1) * 65535).astype(np.uint16)
        return _Label(gain, uncertainty(mask, magnitude), mean_power(mask * magnitude * mask))


def _noise_clips(data: TrainingData) -> list[tuple[FeatureSet, int]]:
    """Held-out ones if there are enough, since the labeller knows the others by heart."""
    held_out = data.valid_noise.spread(TUNING.most_noise_clips)
    others = range(min(len(data.noise), TUNING.fewest_noise_clips - len(held_out)))
    return [(data.valid_noise, n) for n in held_out] + [(data.noise, n) for n in others]


def share_with_sound(noisy: np.ndarray, noise: np.ndarray, caution: float = 2.0) -> float:
    """The share of the noisy clips that are not noise alone, given a score for each clip.

    Below a low enough score every noisy clip is noise alone, so the ratio of the two sets'
    lower tails is their share. This is the best-bin estimate of Garg et al. (2021). `caution`,
    in standard errors, keeps it away from thin tails.
    """
    ranks = np.arange(len(noise) // 2, len(noise))
    noise_tail = (ranks + 1) / (len(noise) + 1)
    noisy_tail = np.searchsorted(np.sort(noisy), np.sort(noise)[ranks], "right") / len(noisy)
    error = caution * (len(noisy) ** -0.5 + len(noise) ** -0.5)
    best = np.argmin((noisy_tail + error) / noise_tail)
    return float(max(0.0, 1 - noisy_tail[best] / noise_tail[best]))
