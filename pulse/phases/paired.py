"""The batches of a classifier: one noise clip and one noisy clip to an example."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pulse.config.settings import Settings
from pulse.phases.clip_phase import ClipPhase, loss_gain
from pulse.training.phase import Example


class PairedPhase(ClipPhase):
    @property
    def frames_per_example(self) -> int:
        return 2 * self.draw.crop_frames

    def example(self, number: int) -> Example:
        """Magnitudes (2, frames, bins), noise first, and the factor on each clip's weights."""
        rng = self.draw.rng(number)
        clips = [
            np.abs(self.draw.clip(side, number, rng)) for side in (self.data.noise, self.data.noisy)
        ]
        return np.stack(clips), np.array(
            [loss_gain(clip, self.settings) for clip in clips], np.float32
        )

    def scores_and_weights(self, batch: Sequence[Tensor], step: int) -> tuple[Tensor, Tensor]:
        """Two tensors that broadcast together, with noise and noisy along axis 1."""
        magnitudes, gains = batch
        crop = self.draw.crop(magnitudes.shape[2], step)
        weights = magnitudes[:, :, crop] * gains[..., None, None]
        scores = self.net.score(self.net.features(magnitudes.flatten(0, 1), crop))
        weighted = self.settings.method.weighted
        return scores.reshape(weights.shape), weights if weighted else torch.ones_like(weights)


def helper_settings(settings: Settings, steps: int) -> Settings:
    """Settings for a small classifier that prepares the main phase, whatever that uses."""
    return settings.changed(
        steps=steps,
        batch_size=8,
        optimizer="muon",
        learning_rate=0.01,
        schedule="decay",
        weighted=True,
        weight_scaling="mean",
        crop_frames=32,
    )
