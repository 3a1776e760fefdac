"""Noisy-target training (Fujimura et al. 2021): recover a noisy clip from it plus more noise."""

from pulse.config.settings import Settings
from pulse.data.features import TrainingData
from pulse.methods.method import Method
from pulse.nets import build_net
from pulse.phases.clip_phase import ClipPhase
from pulse.phases.targeted import TargetedPhase
from pulse.training.phase import Example


class NoisyTargetPhase(TargetedPhase):
    def example(self, number: int) -> Example:
        noisy = self.data.noisy
        return self.with_noise(noisy.spectrum(self.draw.index(noisy, number)), number)


class NoisyTarget(Method):
    def plan(self, settings: Settings, data: TrainingData) -> list[ClipPhase]:
        return [NoisyTargetPhase(build_net(settings), settings, data)]
