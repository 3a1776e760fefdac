"""Examples that are cut down to their crop before they are batched."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pulse.losses.approximation import power
from pulse.phases.targeted import TargetedPhase
from pulse.training.phase import Example


class CroppedPhase(TargetedPhase):
    """An example is (features, target, noise), so that a step is left with only the net's work."""

    works_ahead = True

    def cropped(self, target: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> Example:
        start = int(rng.integers(len(target) - self.draw.crop_frames + 1))
        crop = slice(start, start + self.draw.crop_frames)
        magnitude = power(torch.from_numpy(target + noise)).sqrt()
        return self.net.features(magnitude[None], crop)[0].numpy(), target[crop], noise[crop]

    def terms(self, batch: Sequence[Tensor], step: int) -> Tensor:
        features, target, noise = batch
        masks = (-self.net.score(features)).sigmoid()
        return self.example_losses(masks, target, noise).mean().unsqueeze(0)
