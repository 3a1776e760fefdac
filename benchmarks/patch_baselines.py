"""The paper's two baselines on a sample of each clip's patches, as `patches` trains PULSE.

So every row of benchmarks.paper_claims can be given the same clips and patches in a step.
"""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from pulse.methods.mixit import MixitPhase
from pulse.methods.pu import cut_patches, draw_centres
from pulse.methods.supervised import SupervisedPhase
from pulse.nets import PaperNet
from pulse.phases.targeted import TargetedPhase
from pulse.training.phase import Example


class _OnPatches(TargetedPhase):
    """Bins are drawn by their power, and scaled so that the squared error keeps its mean."""

    net: PaperNet
    frames_per_example = 1

    def example(self, number: int) -> Example:
        target, noise = super().example(number)
        magnitude, rng = np.abs(target + noise), self.draw.rng(number).spawn(1)[0]
        # An example of PULSE is two clips, and has `patches` of each.
        centres = draw_centres(power := magnitude**2, 2 * self.settings.own["patches"], rng)
        bins = tuple(centres.T)
        scale = np.sqrt(power.mean() / power[bins])
        return magnitude, centres, (scale * target[bins])[None], (scale * noise[bins])[None]

    def terms(self, batch: Sequence[Tensor], step: int) -> Tensor:
        magnitudes, centres, target, noise = batch
        patches = cut_patches(self.net.features(magnitudes), centres, self.net.reach)
        scores = self.net.score_patches(patches).unflatten(0, (len(centres), 1, -1))
        masks = (-scores.permute(0, 3, 1, 2)).sigmoid()
        return self.example_losses(masks, target, noise).mean().unsqueeze(0)


class SupervisedOnPatches(_OnPatches, SupervisedPhase):
    pass


class MixitOnPatches(_OnPatches, MixitPhase):
    """It chooses each clip's assignment from that clip's patches."""
