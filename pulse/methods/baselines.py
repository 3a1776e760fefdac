"""The baselines: supervised training, noisy-target training and MixIT."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from pulse.config.keys import METHODS, PatchKeys
from pulse.config.settings import Settings
from pulse.data.features import TrainingData
from pulse.data.sampling import draw_centres, random_frames
from pulse.dsp.masking import SOFT
from pulse.errors import PulseError
from pulse.losses import mixit_loss
from pulse.methods.base import ClipPhase, Method, TargetedPhase
from pulse.nets import PaperNet, build_net
from pulse.training.phase import Example


class Supervised(Method):
    """Recover the clean reference."""

    def plan(self, settings: Settings, data: TrainingData) -> list[ClipPhase]:
        if not data.noisy.has_references:
            raise PulseError(
                f"{data.noisy.folder}: supervised training needs clean references; "
                "run again from stage 0 with --clean"
            )
        return [SupervisedPhase(build_net(settings), settings, data)]


class NoisyTarget(Method):
    """Recover a noisy clip from it plus more noise (Fujimura et al. 2021)."""

    def plan(self, settings: Settings, data: TrainingData) -> list[ClipPhase]:
        return [BaselinePhase(build_net(settings), settings, data)]


class Mixit(Method):
    """Mixture invariant training (Wisdom et al. 2020). The first of three outputs is the signal."""

    def plan(self, settings: Settings, data: TrainingData) -> list[ClipPhase]:
        return [MixitPhase(build_net(settings, METHODS["mixit"].outputs), settings, data)]


class BaselinePhase(TargetedPhase):
    """Clip-wise or, with `patches`, on as many patches as the paper's method then sees."""

    net: PaperNet

    def pair(self, number: int) -> Example:
        """The target and the noise."""
        noisy = self.data.noisy
        return self.with_noise(noisy.spectrum(self.draw.index(noisy, number)), number)

    @property
    def patches(self) -> int:
        # An example of the paper's method is two clips.
        return 2 * self.settings.of(PatchKeys).patches

    def example(self, number: int) -> Example:
        target, noise = self.pair(number)
        if not self.patches:
            return target, noise
        # Bins are drawn by their power, and scaled so that the squared error keeps its mean.
        magnitude, rng = np.abs(target + noise), self.draw.rng(number).spawn(1)[0]
        centres = draw_centres(power := magnitude**2 + 1e-30, self.patches, rng)
        bins = tuple(centres.T)
        scale = np.sqrt(power.mean() / power[bins])
        return (scale * target[bins])[None], (scale * noise[bins])[None], magnitude, centres

    def terms(self, batch: Sequence[Tensor], step: int) -> Tensor:
        if not self.patches:
            return super().terms(batch, step)
        target, noise, magnitudes, centres = batch
        patches = self.net.patches(magnitudes, centres)
        with self.autocast():
            scores = self.net.score_patches(patches).float()
        masks = SOFT.mask(scores.unflatten(0, (len(centres), 1, -1)).permute(0, 3, 1, 2))
        return self.example_losses(masks, target, noise).mean().unsqueeze(0)

    @property
    def frames_per_example(self) -> int:
        if not self.patches:
            return super().frames_per_example
        return self.net.frames_like(self.patches, self.settings.stft.bins)


class SupervisedPhase(BaselinePhase):
    def pair(self, number: int) -> Example:
        index = self.draw.index(self.data.noisy, number)
        clean = self.data.noisy.reference(index)
        if self.settings.method.augment:
            return self.with_noise(clean, number)
        frames = random_frames(len(clean), self.draw.clip_frames, self.draw.rng(number))
        return self.scaled(clean[frames], (self.data.noisy.spectrum(index) - clean)[frames])


class MixitPhase(BaselinePhase):
    def example_losses(self, masks: Tensor, target: Tensor, noise: Tensor) -> Tensor:
        return mixit_loss(masks, target, noise, self.signal_loss)
