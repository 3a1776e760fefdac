"""What the methods that recover a target from target plus noise have in common."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from pulse.data.augment import remix
from pulse.losses.approximation import SignalLoss, log_error_loss, magnitude_loss, power
from pulse.phases.clip_phase import ClipPhase, loss_gain
from pulse.training.phase import Example

# Frames round the crop from which the net estimates the noise floor.
_CONTEXT_FRAMES = 112


class TargetedPhase(ClipPhase):
    """An example is a pair (target, noise), and the net hears their sum."""

    @property
    def context_frames(self) -> int:
        """The length of a remix."""
        return min(self.draw.clip_frames, self.draw.crop_frames + _CONTEXT_FRAMES)

    def with_noise(self, target: np.ndarray, number: int, least_power: float = 0.0) -> Example:
        """The target with a noise clip: as recorded or, with `augment`, altered and rescaled."""
        rng, noises = self.draw.rng(number), self.data.noise
        if self.settings.method.augment:
            noise = self.noise_clip(int(rng.integers(len(noises))), rng)
            return remix(target, noise, self.context_frames, rng, least_power)
        target = self.draw.at_clip_length(target, rng)
        noise = self.noise_clip(self.draw.index(noises, number), rng)
        return self.scaled(target, self.draw.at_clip_length(noise, rng))

    def noise_clip(self, index: int, rng: np.random.Generator) -> np.ndarray:
        return self.data.noise.spectrum(index)

    def scaled(self, target: np.ndarray, noise: np.ndarray) -> Example:
        gain = loss_gain(target + noise, self.settings)
        return target * gain, noise * gain

    def terms(self, batch: Sequence[Tensor], step: int) -> Tensor:
        target, noise = batch
        crop = self.draw.crop(target.shape[1], step)
        scores = self.net.score(self.net.features(power(target + noise).sqrt(), crop))
        losses = self.example_losses((-scores).sigmoid(), target[:, crop], noise[:, crop])
        return losses.mean().unsqueeze(0)

    def example_losses(self, masks: Tensor, target: Tensor, noise: Tensor) -> Tensor:
        return self.signal_loss(masks[:, 0], target + noise, target)

    @property
    def signal_loss(self) -> SignalLoss:
        return magnitude_loss if self.settings.method.signal_loss == "magnitude" else log_error_loss
