"""Find the noise-only clips that hold the wanted sound, and keep them out of the remixes.

A student learns to remove even hard noises, but not a sound that is also its target. So a
noise clip of which it still keeps much, well into training, probably has signal in it.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from pulse.data.features import FeatureSet
from pulse.data.sampling import mean_power, unit_power

# Before this share of the steps, and this many, hard noises still pass for signal.
_START, _EARLIEST_STEP = 0.15, 300
# A clip is heard again in each sweep, so one that was wrongly set aside can return.
_SWEEPS = 3
_MOST_CLIPS_A_STEP = 4
_SUSPECT_KEPT_ENERGY = 0.1
# More than this is a kind of noise, which the student has to go on hearing.
_MOST_SUSPECTS = 0.2
# One or two in a hundred are suspect even in a folder with no signal.
_SUSPECTS_WORTH_A_WARNING = 0.05
# A shorter run ends before it has learnt the hard noises.
_STEPS_WORTH_A_WARNING = 1000
_CLIPS_NAMED = 5


class NoiseScreen(nn.Module):
    #: The share of each clip's energy that the student kept when it last heard it.
    kept: Tensor

    def __init__(self, noise: FeatureSet, steps: int, patience: int = 1) -> None:
        """`patience` puts off the start, for a student that learns the hard noises late."""
        super().__init__()
        self.register_buffer("kept", torch.zeros(len(noise)))
        self._noise, self._steps = noise, steps
        self._start = patience * max(_EARLIEST_STEP, int(_START * steps))
        listening_steps = max(1, steps - self._start)
        self._clips_a_step = min(_MOST_CLIPS_A_STEP, _SWEEPS * len(noise) / listening_steps)

    def listen(self, step: int, mask_of: Callable[[np.ndarray], np.ndarray]) -> None:
        """Hear this step's part of the sweep."""
        first, stop = (int(max(0, s - self._start) * self._clips_a_step) for s in (step, step + 1))
        for position in range(first, stop):
            index = position % len(self._noise)
            magnitude = np.abs(unit_power(self._noise.spectrum(index)))
            self.kept[index] = mean_power(mask_of(magnitude) * magnitude)

    def suspects(self) -> np.ndarray:
        """Indices of the clips set aside, the most suspect first."""
        kept = self.kept.cpu().numpy()
        found = np.flatnonzero(kept > _SUSPECT_KEPT_ENERGY)
        return found[np.argsort(-kept[found], kind="stable")][: int(_MOST_SUSPECTS * len(kept))]

    def trusted(self, index: int, rng: np.random.Generator) -> int:
        """The clip itself or, if it is suspect, another drawn at random."""
        suspects = self.suspects() if self.kept[index] > _SUSPECT_KEPT_ENERGY else ()
        while index in suspects:
            index = int(rng.integers(len(self._noise)))
        return index

    def warnings(self) -> list[str]:
        suspects, total = self.suspects(), len(self._noise)
        are_few = len(suspects) < max(2, _SUSPECTS_WORTH_A_WARNING * total)
        if are_few or self._steps < _STEPS_WORTH_A_WARNING:
            return []
        names = ", ".join(self._noise.names[index] for index in suspects[:_CLIPS_NAMED])
        return [
            f"{len(suspects)} of the {total} noise-only clips seem to hold the sound you want, "
            f"so training set them aside. Listen to the plainest cases: {names}. If the sound "
            "is there, take such stretches out of the noise, given or found, and train again."
        ]
