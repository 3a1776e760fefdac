"""What the training loop needs of a method."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor, nn

from pulse.config.settings import Settings
from pulse.data.features import FeatureSet, TrainingData
from pulse.data.sampling import generator, mean_power, random_frames, shuffled_index
from pulse.nets import MaskNet
from pulse.stft import frame_count, window

Example = tuple[np.ndarray, ...]


@dataclass(frozen=True)
class Objective:
    """The factor on each term of the loss, and the values to log."""

    coefficients: tuple[float, ...]
    log: dict[str, float] = field(default_factory=dict)


class Phase(nn.Module):
    """One net optimised for a number of steps. A checkpoint holds its `state_dict`."""

    name = "train"
    term_count = 1

    def __init__(self, net: MaskNet, settings: Settings, data: TrainingData) -> None:
        super().__init__()
        self.net, self.settings, self.data = net, settings, data
        self.plan = settings.train
        self.steps_per_epoch = -(-len(data.noisy) // self.plan.batch_size)
        steps = self.plan.steps or self.plan.epochs * self.steps_per_epoch
        self.steps = min(steps, self.plan.max_steps or steps)
        self.clip_frames = frame_count(settings.clips.clip_samples, settings.stft)
        self.crop_frames = min(settings.method.crop_frames or self.clip_frames, self.clip_frames)

    def example(self, number: int) -> Example:
        """The arrays of the phase's n-th example, the same whenever and wherever it is made."""
        raise NotImplementedError

    def terms(self, batch: Sequence[Tensor], step: int) -> Tensor:
        """The terms of the loss, (term_count,), each a mean over the examples."""
        raise NotImplementedError

    def objective(self, terms: Sequence[float], step: int) -> Objective:
        """Combine the terms, given their means over the batch of all ranks."""
        return Objective((1.0,), {"loss": terms[0]})

    def before_step(self, step: int) -> None:
        pass

    def after_step(self, step: int) -> None:
        pass

    def finish(self) -> None:
        pass

    def warnings(self) -> list[str]:
        """What the finished phase has to tell the user."""
        return []

    def facts(self) -> dict[str, float]:
        """What the finished phase has measured."""
        return {}

    @property
    def result(self) -> MaskNet:
        """The net to validate and to keep."""
        return self.net

    @property
    def frames_per_example(self) -> int:
        """Frames that pass through the net for one example, which sets its memory."""
        return self.crop_frames

    @property
    def device(self) -> torch.device:
        return next(self.net.parameters()).device

    def rng(self, number: int) -> np.random.Generator:
        return generator(self.plan.seed, self.name, number)

    def index(self, clips: FeatureSet, number: int) -> int:
        return shuffled_index(self.plan.seed, self.name + clips.folder.name, len(clips), number)

    def clip(self, clips: FeatureSet, number: int, rng: np.random.Generator) -> np.ndarray:
        """The n-th clip of the shuffled set, at full length."""
        return self.at_clip_length(clips.spectrum(self.index(clips, number)), rng)

    def at_clip_length(self, spectrum: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return spectrum[random_frames(len(spectrum), self.clip_frames, rng)]

    def crop(self, frames: int, step: int) -> slice:
        """The frames that the loss sees. Those round them still inform the noise floor."""
        rng = generator(self.plan.seed, "crop", step)
        start = int(rng.integers(max(0, frames - self.crop_frames) + 1))
        return slice(start, start + self.crop_frames)

    def loss_gain(self, spectrum: np.ndarray) -> float:
        """The factor that `weight_scaling` puts on a clip."""
        scaling = self.settings.method.weight_scaling
        if scaling == "mean":
            return 1 / max(float(np.abs(spectrum).mean()), 1e-15)
        if scaling == "variance":
            window_energy = float(np.square(window(self.settings.stft)).sum())
            return (window_energy / max(mean_power(spectrum), 1e-30)) ** 0.5
        return 1.0


def helper_settings(settings: Settings, steps: int) -> Settings:
    """Settings for a small classifier that prepares the main phase, whatever that uses."""
    return replace(
        settings,
        train=replace(
            settings.train,
            steps=steps,
            batch_size=8,
            optimizer="muon",
            learning_rate=0.01,
            schedule="decay",
        ),
        method=replace(
            settings.method,
            pu_loss="logistic",
            weighted=True,
            weight_scaling="mean",
            risk="nnpu",
            patches=0,
            crop_frames=32,
        ),
    )
