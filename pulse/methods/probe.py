"""A small classifier of noise against noisy audio: it compares the folders and finds the prior."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pulse.config.settings import Settings
from pulse.data.features import FeatureSet, TrainingData
from pulse.losses.pu import logistic_loss
from pulse.methods.paired import PairedPhase
from pulse.methods.phase import helper_settings
from pulse.nets import CompactNet

_STEPS_FOR_AUTO = 150
_CLIPS = 48
_EDGES = np.linspace(-12, 12, 481)
_PRIOR_RANGE = (0.3, 0.9)
# Halves of one folder gave at most 0.023 on the benchmarks, and sound pairs at least 0.06.
_ALIKE_BELOW = 0.035

SWAPPED = (
    "The two folders look swapped: the noise-only recordings hold a kind of sound that the "
    "noisy ones lack. --noisy takes the recordings with the sound you want, and --noise those "
    "without it. If they are the right way round, listen to the noise folder for a loud sound "
    "that the others do not have."
)
ALIKE = (
    "The two folders sound alike: nothing sets the noisy recordings apart from the noise-only "
    "ones, so there is little to learn. Listen to a few of each. Take recordings with the sound "
    "you want out of the noise folder, and trim the noisy ones to the stretches that have it."
)


class Probe(PairedPhase):
    name = "probe"
    #: The best-bin prior; the share of noisy audio unlike any noise; and the reverse.
    measures: Tensor

    def __init__(self, settings: Settings, data: TrainingData) -> None:
        steps = settings.method.probe_steps or _STEPS_FOR_AUTO
        net = CompactNet(settings.stft.bins, local=True)
        super().__init__(net, helper_settings(settings, steps), data)
        self.register_buffer("measures", torch.zeros(3, dtype=torch.float64))

    def terms(self, batch: Sequence[Tensor], step: int) -> Tensor:
        scores, weights = self.scores_and_weights(batch, step)
        noise = weights[:, 0] * logistic_loss(scores[:, 0], +1)
        noisy = weights[:, 1] * logistic_loss(scores[:, 1], -1)
        return (noise.mean() + noisy.mean()).unsqueeze(0) / 2

    def finish(self) -> None:
        noise, noisy = (
            self._histogram(self.data.valid_noise),
            self._histogram(self.data.valid_noisy),
        )
        measures = (
            best_bin_prior(noise, noisy),
            _share_unlike(noisy, noise),
            _share_unlike(noise[::-1], noisy[::-1]),
        )
        self.measures.copy_(torch.tensor(measures))

    @property
    def prior(self) -> float:
        return float(self.measures[0].clamp(*_PRIOR_RANGE))

    def facts(self) -> dict[str, float]:
        names = ("estimated_prior", "only_in_noisy", "only_in_noise")
        return dict(zip(names, self.measures.tolist(), strict=True))

    def warnings(self) -> list[str]:
        _, only_in_noisy, only_in_noise = self.measures.tolist()
        if self.steps < _STEPS_FOR_AUTO // 2:
            return []
        if max(only_in_noisy, only_in_noise) < _ALIKE_BELOW:
            return [ALIKE]
        return [SWAPPED] if only_in_noise > 2 * only_in_noisy else []

    @torch.no_grad()
    def _histogram(self, clips: FeatureSet) -> np.ndarray:
        """Held-out scores, weighted as the loss weights them, summing to 1."""
        total = np.zeros(len(_EDGES) - 1)
        for index in range(0, len(clips), -(-len(clips) // _CLIPS)):
            magnitude = np.abs(clips.spectrum(index))
            scores = self.net(torch.from_numpy(magnitude)[None].to(self.device))[0, 0].cpu().numpy()
            counts = np.histogram(scores.clip(-11.9, 11.9), _EDGES, weights=magnitude)[0]
            total += counts / counts.sum()
        return total / total.sum()


def best_bin_prior(noise: np.ndarray, noisy: np.ndarray, slack: float = 0.05) -> float:
    """The best-bin estimate (Garg et al. 2021) from two histograms of scores.

    Above a high enough score all noisy bins are noise, so the ratio of the two tails is the
    prior. `slack` stands for sampling error, and keeps the choice away from thin tails.
    """
    noise_tail, noisy_tail = np.cumsum(noise[::-1]), np.cumsum(noisy[::-1])
    best = np.argmin((noisy_tail + slack) / np.maximum(noise_tail, 1e-12))
    return float(min(1.0, noisy_tail[best] / noise_tail[best]))


def _share_unlike(first: np.ndarray, second: np.ndarray) -> float:
    """The share of `first` at the low scores where it outnumbers `second` five to one."""
    return float(max(0.0, (np.cumsum(first) - 5 * np.cumsum(second)).max()))


def plan_probe(settings: Settings, data: TrainingData) -> list[Probe]:
    """The probe, or an empty list if the settings need none."""
    is_needed = settings.method.probe_steps or settings.method.prior == "auto"
    return [Probe(settings, data)] if is_needed else []
