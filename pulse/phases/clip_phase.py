"""A phase that learns from the dumped clips, and what it reports when it has finished."""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from pulse.config.settings import Settings
from pulse.data.features import TrainingData
from pulse.data.sampling import mean_power
from pulse.dsp.stft import frame_count, window
from pulse.nets import MaskNet
from pulse.phases.sampler import Sampler
from pulse.training.phase import Phase


@dataclass(frozen=True)
class Report:
    #: For the log, the results and the caller of `pulse.train`.
    warnings: list[str] = field(default_factory=list)
    #: Measurements, for training.json.
    facts: dict[str, float] = field(default_factory=dict)
    #: For the model file, beside the weights.
    tensors: dict[str, Tensor] = field(default_factory=dict)


class ClipPhase(Phase):
    def __init__(self, net: MaskNet, settings: Settings, data: TrainingData) -> None:
        super().__init__(net, settings.train, len(data.noisy))
        self.settings, self.data = settings, data
        frames = frame_count(settings.clips.clip_samples, settings.stft)
        crop = min(settings.method.crop_frames or frames, frames)
        self.draw = Sampler(self.plan.seed, self.name, frames, crop)

    @property
    def frames_per_example(self) -> int:
        return self.draw.crop_frames

    def report(self) -> Report:
        """Called on every rank once the phase has finished, in this run or an earlier one."""
        return Report()


def loss_gain(spectrum: np.ndarray, settings: Settings) -> float:
    """The factor that `weight_scaling` puts on a clip."""
    scaling = settings.method.weight_scaling
    if scaling == "mean":
        return 1 / max(float(np.abs(spectrum).mean()), 1e-15)
    if scaling == "variance":
        window_energy = float(np.square(window(settings.stft)).sum())
        return (window_energy / max(mean_power(spectrum), 1e-30)) ** 0.5
    return 1.0
