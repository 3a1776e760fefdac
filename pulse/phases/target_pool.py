"""One round's targets: a pool of noisy clips, each under the mask of that round's labeller."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pulse.config.settings import StftSettings
from pulse.data.features import FeatureSet, TrainingData
from pulse.data.sampling import mean_power, unit_power
from pulse.data.warping import Tape
from pulse.phases.presence import share_with_sound
from pulse.threads import helper_threads

#: The sound is rare if a smaller share of the noisy clips holds it.
RARE = 0.5
# Of the clips that seem to hold a rare sound, the least plain are the hardest noises.
_TRUSTED_SHARE, _FEWEST_TARGETS = 0.7, 8
_FEWEST_NOISE_CLIPS, _MOST_NOISE_CLIPS = 16, 96
# Of this many clips, the one whose target is surest makes the example.
_CANDIDATES = 3
# The root of a small mask is not small, so noise would pass from round to round. Masks of about
# this size and less are lowered further.
_GATE = 0.08
_GAIN_STEP = np.float32(1 / 65535)


class _Label(NamedTuple):
    gain: np.ndarray
    #: The error that a Wiener filter with this mask expects, over the power that it keeps.
    doubt: float
    #: The share of the clip's power that is surely kept.
    presence: float


class TargetPool:
    """`mask_of` maps magnitudes to a mask, which to the power `exponent` makes the target."""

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
        self._tapes: dict[int, Tape] = {}
        presence = np.array([label.presence for label in labels])
        #: The share of the pool that seems to hold the sound.
        self.share = share_with_sound(presence, np.array(noise))
        count = max(_FEWEST_TARGETS, int(_TRUSTED_SHARE * self.share * len(indices)))
        #: The clips that give targets.
        self.members = self._indices
        if self.share < RARE:
            self.members = [indices[place] for place in np.argsort(-presence)[:count]]

    def choose(self, rng: np.random.Generator) -> int:
        candidates = (self.members[n] for n in rng.integers(len(self.members), size=_CANDIDATES))
        return min(candidates, key=lambda index: self._labels[index].doubt)

    def target(self, index: int) -> np.ndarray:
        """On the scale at which its noisy clip has unit power."""
        return unit_power(self._noisy.spectrum(index)) * (self._labels[index].gain * _GAIN_STEP)

    def tape(self, index: int) -> Tape:
        if index not in self._tapes:
            self._tapes[index] = Tape(self.target(index), self._stft)
        return self._tapes[index]

    def leftover(self, rng: np.random.Generator) -> np.ndarray:
        """What the mask takes from one of the clips."""
        index = self._indices[rng.integers(len(self._indices))]
        return self._noisy.spectrum(index) * (1 - np.square(self._labels[index].gain * _GAIN_STEP))

    def _label(self, clips: FeatureSet, index: int) -> _Label:
        magnitude = np.abs(unit_power(clips.spectrum(index)))
        mask = self._mask_of(magnitude)
        kept = mask * magnitude
        doubt = float(np.vdot(kept, magnitude - kept) / (np.vdot(kept, kept) + 1e-30))
        gain = mask**self._exponent * (1 + _GATE) * mask / (mask + _GATE)
        gain = (gain.clip(0, 1) * 65535).astype(np.uint16)
        return _Label(gain, doubt, mean_power(kept * mask))


def _noise_clips(data: TrainingData) -> list[tuple[FeatureSet, int]]:
    """Held-out ones if there are enough, since the labeller knows the others by heart."""
    held_out = range(0, len(data.valid_noise), -(-len(data.valid_noise) // _MOST_NOISE_CLIPS))
    others = range(min(len(data.noise), _FEWEST_NOISE_CLIPS - len(held_out)))
    return [(data.valid_noise, n) for n in held_out] + [(data.noise, n) for n in others]
