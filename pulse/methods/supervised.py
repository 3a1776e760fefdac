"""The supervised baseline: recover the clean reference."""

from pulse.config.settings import Settings
from pulse.data.features import TrainingData
from pulse.data.sampling import random_frames
from pulse.errors import PulseError
from pulse.methods.phase import Example, Phase
from pulse.methods.targeted import TargetedPhase
from pulse.nets import build_net


class SupervisedPhase(TargetedPhase):
    def example(self, number: int) -> Example:
        index = self.index(self.data.noisy, number)
        clean = self.data.noisy.reference(index)
        if self.settings.method.augment:
            return self.with_noise(clean, number)
        frames = random_frames(len(clean), self.clip_frames, self.rng(number))
        return self.scaled(clean[frames], (self.data.noisy.spectrum(index) - clean)[frames])


def plan(settings: Settings, data: TrainingData) -> list[Phase]:
    if not data.noisy.has_references:
        raise PulseError(
            f"{data.noisy.folder}: supervised training needs clean references; "
            "run again from stage 0 with --clean"
        )
    return [SupervisedPhase(build_net(settings), settings, data)]
