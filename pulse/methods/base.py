"""What a method is made of: `Method` plans phases, and a phase draws examples and has a loss."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from pulse.config.keys import CompactKeys, Part
from pulse.config.settings import Settings
from pulse.config.tuning import TUNING
from pulse.data.augment import Mix, remix
from pulse.data.features import FeatureSet, TrainingData
from pulse.data.sampling import generator, mean_power, random_frames, shuffled_index
from pulse.dsp.masking import SOFT, deep_filtered
from pulse.dsp.stft import frame_count, window
from pulse.losses.approximation import SignalLoss, log_error_loss, magnitude_loss, power
from pulse.nets import CompactNet, MaskNet
from pulse.training.phase import Example, Phase
from pulse.training.validation import Selection


class Method(Part):
    """A way to train: its phases, its choice of checkpoint and its advice."""

    kind = "method"

    def plan(self, settings: Settings, data: TrainingData) -> list["ClipPhase"]:
        """The phases in order. The last one's `result` is the model."""
        raise NotImplementedError

    def selection(self, settings: Settings, data: TrainingData) -> Selection:
        """The rule that picks one of the last phase's checkpoints."""
        return Selection(settings.train.select, data)

    def collapse_cause(self, removes_all: bool) -> str:
        """The likely reason for a mask that removes, or keeps, nearly every bin."""
        return "the learning rate is too high"


@dataclass(frozen=True)
class Report:
    #: For the log, the results and the caller of `pulse.train`.
    warnings: list[str] = field(default_factory=list)
    #: Measurements, for training.json.
    facts: dict[str, float] = field(default_factory=dict)
    #: For the model file, beside the weights.
    tensors: dict[str, Tensor] = field(default_factory=dict)


@dataclass(frozen=True)
class Sampler:
    """The clips and frames of a phase's examples, as functions of the seed and a number."""

    seed: int
    #: The phase's name, so that each phase has draws of its own.
    name: str
    clip_frames: int
    crop_frames: int

    def rng(self, number: int) -> np.random.Generator:
        return generator(self.seed, self.name, number)

    def index(self, clips: FeatureSet, number: int) -> int:
        """The n-th clip of the set, which is reshuffled at each pass."""
        return shuffled_index(self.seed, self.name + clips.folder.name, len(clips), number)

    def clip(self, clips: FeatureSet, number: int, rng: np.random.Generator) -> np.ndarray:
        """That clip's complex STFT, (clip_frames, bins)."""
        return self.at_clip_length(clips.spectrum(self.index(clips, number)), rng)

    def at_clip_length(self, spectrum: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return spectrum[random_frames(len(spectrum), self.clip_frames, rng)]

    def crop(self, frames: int, step: int) -> slice:
        """The frames that the loss sees. Those round them still inform the noise floor."""
        rng = generator(self.seed, "crop", step)
        start = int(rng.integers(max(0, frames - self.crop_frames) + 1))
        return slice(start, start + self.crop_frames)


class ClipPhase(Phase):
    """A phase that learns from the dumped clips."""

    def __init__(self, net: MaskNet, settings: Settings, data: TrainingData) -> None:
        super().__init__(net, settings.train, len(data.noisy))
        self.settings, self.data = settings, data
        frames = frame_count(settings.clips.clip_samples, settings.stft)
        crop = min(settings.method.crop_frames or frames, frames)
        self.draw = Sampler(self.plan.seed, self.name, frames, crop)

    @property
    def frames_per_example(self) -> int:
        return self.draw.crop_frames

    def loss_gain(self, spectrum: np.ndarray) -> float:
        """The factor that `weight_scaling` puts on a clip."""
        scaling = self.settings.method.weight_scaling
        if scaling == "mean":
            return 1 / max(float(np.abs(spectrum).mean()), 1e-15)
        if scaling == "variance":
            window_energy = float(np.square(window(self.settings.stft)).sum())
            return (window_energy / max(mean_power(spectrum), 1e-30)) ** 0.5
        return 1.0

    def report(self) -> Report:
        """Called on every rank once the phase has finished, in this run or an earlier one."""
        return Report()


class TwoSetPhase(ClipPhase):
    """Classifies the bins of noise clips (P) against those of noisy clips (U)."""

    @property
    def frames_per_example(self) -> int:
        return 2 * self.draw.crop_frames

    def example(self, number: int) -> Example:
        """Magnitudes (2, frames, bins) of a noise clip and a noisy one, and their `loss_gain`."""
        rng, sides = self.draw.rng(number), (self.data.noise, self.data.noisy)
        clips = [np.abs(self.draw.clip(side, number, rng)) for side in sides]
        return np.stack(clips), np.array([self.loss_gain(clip) for clip in clips], np.float32)

    def scores_and_weights(self, batch: Sequence[Tensor], step: int) -> tuple[Tensor, Tensor]:
        """f(x) and w(x), with P and U along axis 1."""
        magnitudes, gains = batch
        crop = self.draw.crop(magnitudes.shape[2], step)
        weights = magnitudes[:, :, crop] * gains[..., None, None]
        scores = self.score(self.net.features(magnitudes.flatten(0, 1), crop))
        weighted = self.settings.method.weighted
        return scores.reshape(weights.shape), weights if weighted else torch.ones_like(weights)


class TargetedPhase(ClipPhase):
    """An example is a pair of spectra (target, noise). The net recovers the target from the sum."""

    @property
    def context_frames(self) -> int:
        """The length of a remix."""
        return min(self.draw.clip_frames, self.draw.crop_frames + TUNING.context_frames)

    def with_noise(self, target: np.ndarray, number: int, least_power: float = 0.0) -> Example:
        """The target with a noise clip: as recorded or, with `augment`, altered and rescaled."""
        rng, noises = self.draw.rng(number), self.data.noise
        if self.settings.method.augment:
            noise = self.noise_clip(int(rng.integers(len(noises))), rng)
            return remix(Mix(target, noise, self.context_frames, rng, least_power))
        target = self.draw.at_clip_length(target, rng)
        noise = self.noise_clip(self.draw.index(noises, number), rng)
        return self.scaled(target, self.draw.at_clip_length(noise, rng))

    def noise_clip(self, index: int, rng: np.random.Generator) -> np.ndarray:
        return self.data.noise.spectrum(index)

    def scaled(self, target: np.ndarray, noise: np.ndarray) -> Example:
        gain = self.loss_gain(target + noise)
        return target * gain, noise * gain

    def cropped(self, target: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> Example:
        """The pair cut to a crop of its own, and its features, so that a step only runs the net."""
        start = int(rng.integers(len(target) - self.draw.crop_frames + 1))
        crop = slice(start, start + self.draw.crop_frames)
        magnitude = power(torch.from_numpy(target + noise)).sqrt()
        return target[crop], noise[crop], self.net.features(magnitude[None], crop)[0].numpy()

    def terms(self, batch: Sequence[Tensor], step: int) -> Tensor:
        target, noise, *features = batch
        if not features:
            crop = self.draw.crop(target.shape[1], step)
            features = [self.net.features(power(target + noise).sqrt(), crop)]
            target, noise = target[:, crop], noise[:, crop]
        scores = self.score(*features)
        if self.settings.has_deep_filter:
            # All that the mask has yet to remove.
            noise = deep_filtered(target + noise, scores.unbind(1)[1:]) - target
            scores = scores[:, :1]
        return self.example_losses(SOFT.mask(scores), target, noise).mean().unsqueeze(0)

    def example_losses(self, masks: Tensor, target: Tensor, noise: Tensor) -> Tensor:
        return self.signal_loss(masks[:, 0], target + noise, target)

    @property
    def signal_loss(self) -> SignalLoss:
        return magnitude_loss if self.settings.method.signal_loss == "magnitude" else log_error_loss


def local_net(settings: Settings) -> MaskNet:
    """A small PU classifier."""
    robust_floor = settings.of(CompactKeys).robust_floor
    return CompactNet(settings.stft.bins, local=True, robust_floor=robust_floor)


def helper_settings(settings: Settings, steps: int) -> Settings:
    """Settings for a small net that prepares or checks the main phase, whatever that uses."""
    return settings.changed(
        steps=steps,
        batch_size=8,
        optimizer="muon",
        learning_rate=0.01,
        schedule="decay",
        precision="float32",
        weighted=True,
        weight_scaling="mean",
        crop_frames=32,
    )
