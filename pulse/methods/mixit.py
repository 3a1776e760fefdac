"""Mixture invariant training (Wisdom et al. 2020). The first of three outputs is the signal."""

from torch import Tensor

from pulse.config.settings import Settings
from pulse.data.features import TrainingData
from pulse.losses.approximation import mixit_loss
from pulse.methods.method import Method
from pulse.methods.noisy_target import NoisyTargetPhase
from pulse.nets import build_net
from pulse.phases.clip_phase import ClipPhase


class MixitPhase(NoisyTargetPhase):
    def example_losses(self, masks: Tensor, target: Tensor, noise: Tensor) -> Tensor:
        return mixit_loss(masks, target, noise, self.signal_loss)


class Mixit(Method):
    def plan(self, settings: Settings, data: TrainingData) -> list[ClipPhase]:
        return [MixitPhase(build_net(settings, outputs=3), settings, data)]
