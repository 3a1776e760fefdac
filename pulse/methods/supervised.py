"""The supervised baseline: recover the clean reference."""

from pulse.config.settings import Settings
from pulse.data.features import TrainingData
from pulse.data.sampling import random_frames
from pulse.errors import PulseError
from pulse.methods.method import Method
from pulse.nets import build_net
from pulse.phases.clip_phase import ClipPhase
from pulse.phases.targeted import TargetedPhase
from pulse.training.phase import Example


class SupervisedPhase(TargetedPhase):
    def example(self, number: int) -> Example:
        index = self.draw.index(self.data.noisy, number)
        clean = self.data.noisy.reference(index)
        if self.settings.method.augment:
            return self.with_noise(clean, number)
        frames = random_frames(len(clean), self.draw.clip_frames, self.draw.rng(number))
        return self.scaled(clean[frames], (self.data.noisy.spectrum(index) - clean)[frames])


class Supervised(Method):
    uses_references = True

    def plan(self, settings: Settings, data: TrainingData) -> list[ClipPhase]:
        if not data.noisy.has_references:
            raise PulseError(
                f"{data.noisy.folder}: supervised training needs clean references; "
                "run again from stage 0 with --clean"
            )
        return [SupervisedPhase(build_net(settings), settings, data)]
