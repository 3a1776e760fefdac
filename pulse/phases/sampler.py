"""The clips and frames of a phase's examples, as functions of the seed and a number."""

from dataclasses import dataclass

import numpy as np

from pulse.data.features import FeatureSet
from pulse.data.sampling import generator, random_frames, shuffled_index


@dataclass(frozen=True)
class Sampler:
    seed: int
    #: The phase's name, so that each phase has draws of its own.
    name: str
    clip_frames: int
    crop_frames: int

    def rng(self, number: int) -> np.random.Generator:
        return generator(self.seed, self.name, number)

    def index(self, clips: FeatureSet, number: int) -> int:
        """The n-th clip of the set, which is reshuffled at each pass."""
        return shuffled_index(self.seed, self.name + clips.folder.name, len(clips), number)

    def clip(self, clips: FeatureSet, number: int, rng: np.random.Generator) -> np.ndarray:
        """That clip's complex STFT, (clip_frames, bins)."""
        return self.at_clip_length(clips.spectrum(self.index(clips, number)), rng)

    def at_clip_length(self, spectrum: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return spectrum[random_frames(len(spectrum), self.clip_frames, rng)]

    def crop(self, frames: int, step: int) -> slice:
        """The frames that the loss sees. Those round them still inform the noise floor."""
        rng = generator(self.seed, "crop", step)
        start = int(rng.integers(max(0, frames - self.crop_frames) + 1))
        return slice(start, start + self.crop_frames)
