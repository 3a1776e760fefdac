"""One round's targets for the default: masked noisy clips, and which of them hold the sound."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pulse.config.settings import StftSettings
from pulse.config.tuning import TUNING
from pulse.data import augment
from pulse.data.features import FeatureSet, TrainingData
from pulse.data.sampling import mean_power, unit_power
from pulse.methods.self_training import uncertainty
from pulse.threads import helper_threads
from pulse.training.ranks import Ranks

_GAIN_STEP = np.float32(1 / 65535)
_Clip = tuple[FeatureSet, int]


class _Label(NamedTuple):
    #: In steps of `_GAIN_STEP`.
    gain: np.ndarray
    uncertainty: float
    #: The share of the clip's power that is surely kept.
    presence: float


@dataclass(frozen=True)
class Labeller:
    #: From magnitudes (batch, frames, bins) to masks of that shape.
    masks_of: Callable[[np.ndarray], np.ndarray]
    #: A target's gain is the mask to this power.
    exponent: float
    batch_size: int = 1
    threads: int = 1
    ranks: Ranks = Ranks()  # noqa: RUF009

    def __call__(self, clips: Sequence[_Clip]) -> list[_Label]:
        """Each rank labels a share of the clips, and gets all the labels."""
        own = [clips[place] for place in self.ranks.share(len(clips))]
        batches = [own[n : n + self.batch_size] for n in range(0, len(own), self.batch_size)]
        with helper_threads(self.threads) as workers:
            labels = [label for batch in workers.map(self._batch, batches) for label in batch]
        return self.ranks.gather(labels)

    def _batch(self, clips: Sequence[_Clip]) -> list[_Label]:
        magnitudes = (np.abs(unit_power(side.spectrum(index))) for side, index in clips)
        # Padding would move a short clip's noise floor.
        stacks = (np.stack(list(alike)) for _, alike in groupby(magnitudes, len))
        pairs = (pair for s in stacks for pair in zip(self.masks_of(s), s, strict=True))
        return [self._label(*pair) for pair in pairs]

    def _label(self, mask: np.ndarray, magnitude: np.ndarray) -> _Label:
        gate = TUNING.mask_gate
        gain = mask**self.exponent * (1 + gate) * mask / (mask + gate)
        gain = (gain.clip(0, 1) * 65535).astype(np.uint16)
        return _Label(gain, uncertainty(mask, magnitude), mean_power(mask * magnitude * mask))


class TargetPool:
    def __init__(
        self, indices: Sequence[int], data: TrainingData, stft: StftSettings, labeller: Labeller
    ) -> None:
        self._noisy, self._stft = data.noisy, stft
        labels = labeller([(data.noisy, index) for index in indices])
        noise = [label.presence for label in labeller(_noise_clips(data))]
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


def _noise_clips(data: TrainingData) -> list[_Clip]:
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
