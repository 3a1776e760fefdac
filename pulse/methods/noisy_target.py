"""Noisy-target training (Fujimura et al. 2021): recover a noisy clip from it plus more noise."""

from pulse.config.settings import Settings
from pulse.data.features import TrainingData
from pulse.methods.phase import Example, Phase
from pulse.methods.targeted import TargetedPhase
from pulse.nets import build_net


class NoisyTargetPhase(TargetedPhase):
    def example(self, number: int) -> Example:
        noisy = self.data.noisy
        return self.with_noise(noisy.spectrum(self.index(noisy, number)), number)


def plan(settings: Settings, data: TrainingData) -> list[Phase]:
    return [NoisyTargetPhase(build_net(settings), settings, data)]
