"""Small nets that check a run: one compares the two folders, and one looks for harm."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pulse.config.keys import NnpuKeys
from pulse.config.settings import Settings
from pulse.data.augment import Mix, remix
from pulse.data.features import FeatureSet, TrainingData
from pulse.data.sounds import drawn_sound
from pulse.inference.model import HARM_NET_PREFIX, new_harm_net
from pulse.losses.pu_risk import convex_risk_terms
from pulse.methods.base import (
    ClipPhase,
    Report,
    TargetedPhase,
    TwoSetPhase,
    helper_settings,
    local_net,
)
from pulse.training.phase import Example

HARM_NET_STEPS = 500
_STEPS_FOR_AUTO = 150
_CLIPS = 64
_EDGES = np.linspace(-12, 12, 481)
_PRIOR_RANGE = (0.3, 0.9)
# Halves of one folder differ in under 0.01 of their magnitude, and real pairs in over 0.08.
_PLAIN_SHARE = 0.03
# The first plane of the net's features, 10 dB above the noise floor.
_STANDING_OUT = 0.8

SWAPPED = (
    "The two folders look swapped: the noise-only recordings hold a kind of sound that the "
    "noisy ones lack. --noisy takes the recordings with the sound you want, and --noise those "
    "without it. If they are the right way round, listen to the noise folder for a loud sound "
    "that the others do not have."
)
ALIKE = (
    "The two folders sound alike: little sets the noisy recordings apart from the noise-only "
    "ones, so the model may be poor. Listen to a few of each. Take recordings with the sound "
    "you want out of the noise folder, and trim the noisy ones to the stretches that have it."
)


def with_checks(phases: list[ClipPhase], settings: Settings, data: TrainingData) -> list[ClipPhase]:
    """A method's phases, after the checks that they lack."""
    if settings.method.probe_steps and not any(isinstance(phase, Probe) for phase in phases):
        phases = [Probe(settings, data), *phases]
    # Built last, so that the other nets draw the same weights with it and without it.
    if phases[-1].steps >= HARM_NET_STEPS:
        phases = [HarmCheck(settings, data), *phases]
    return phases


class HarmCheck(TargetedPhase):
    """Learns to recover synthetic sounds from the noise, and so keeps whatever is unlike it."""

    name, title = "witness", "harm check"
    works_ahead = stands_alone = True

    def __init__(self, settings: Settings, data: TrainingData) -> None:
        own = helper_settings(settings, HARM_NET_STEPS)
        crop = 72 if settings.is_strided else 24
        own = own.changed(signal_loss="log_error", crop_frames=crop)
        super().__init__(new_harm_net(settings), own, data)

    def example(self, number: int) -> Example:
        rng, frames = self.draw.rng(number), self.context_frames
        noise = self.data.noise.spectrum(self.draw.index(self.data.noise, number))
        sound = drawn_sound(self.plan.seed, number, frames, self.settings.stft, rng)
        target, noise = remix(Mix(sound, noise, frames, rng))
        return self.cropped(target, noise, rng)

    def report(self) -> Report:
        weights = self.net.state_dict()
        return Report(tensors={HARM_NET_PREFIX + name: value for name, value in weights.items()})


class Probe(TwoSetPhase):
    """Classifies noise clips against noisy ones, to compare the folders and estimate the prior."""

    name, title = "probe", "folder check"
    #: The best-bin prior; the share of either folder unlike the other; and the share that
    #: also stands out from the floor, in the noisy folder and in the noise folder.
    measures: Tensor

    def __init__(self, settings: Settings, data: TrainingData, warns: bool = True) -> None:
        steps = settings.method.probe_steps or _STEPS_FOR_AUTO
        super().__init__(local_net(settings), helper_settings(settings, steps), data)
        self.register_buffer("measures", torch.zeros(4, dtype=torch.float64))
        self._warns = warns

    @classmethod
    def if_needed(cls, settings: Settings, data: TrainingData) -> "Probe | None":
        is_needed = settings.method.probe_steps or settings.of(NnpuKeys).prior == "auto"
        return cls(settings, data) if is_needed else None

    def terms(self, batch: Sequence[Tensor], step: int) -> Tensor:
        scores, weights = self.scores_and_weights(batch, step)
        # At a prior of a half, this is plain classification of one folder against the other.
        terms = convex_risk_terms(
            scores[:, 0],
            scores[:, 1],
            0.5,
            noise_weights=weights[:, 0],
            noisy_weights=weights[:, 1],
        )
        return terms.mean(0, keepdim=True)

    def finish(self) -> None:
        noise, loud_noise = self._histograms(self.data.noise, self.data.valid_noise)
        noisy, loud_noisy = self._histograms(self.data.noisy, self.data.valid_noisy)
        measures = (
            best_bin_prior(noise, noisy),
            max(_share_unlike(noisy, noise), _share_unlike(noise[::-1], noisy[::-1])),
            _share_unlike(loud_noisy, noise),
            _share_unlike(loud_noise[::-1], noisy[::-1]),
        )
        self.measures.copy_(torch.tensor(measures))

    def prior(self) -> float:
        return float(self.measures[0].clamp(*_PRIOR_RANGE))

    def report(self) -> Report:
        facts = {"estimated_prior": float(self.measures[0])}
        return Report(self.doubts() if self._warns else [], facts)

    def doubts(self) -> list[str]:
        _, unlike, only_in_noisy, only_in_noise = self.measures.tolist()
        if self.steps < _STEPS_FOR_AUTO // 2:
            return []
        if unlike < _PLAIN_SHARE:
            return [ALIKE]
        return [SWAPPED] if only_in_noise > max(_PLAIN_SHARE, 2 * only_in_noisy) else []

    @torch.no_grad()
    def _histograms(self, *sets: FeatureSet) -> np.ndarray:
        """Scores by their share of the magnitude: of all bins, and of those that stand out.

        Training clips count too: a handful of held-out ones may lack whole kinds of noise,
        which misleads more than so small a net's overfitting.
        """
        total = np.zeros((2, len(_EDGES) - 1))
        for clips in sets:
            for index in clips.spread(_CLIPS):
                magnitude = np.abs(clips.spectrum(index))
                features = self.net.features(torch.from_numpy(magnitude)[None].to(self.device))
                scores = self.net.score(features)[0, 0].cpu().numpy().clip(-11.9, 11.9)
                stands_out = features[0, ..., 0].cpu().numpy() > _STANDING_OUT
                for row, weights in zip(total, (magnitude, magnitude * stands_out), strict=True):
                    row += np.histogram(scores, _EDGES, weights=weights)[0] / magnitude.sum()
        return total / total[0].sum()


def best_bin_prior(noise: np.ndarray, noisy: np.ndarray, slack: float = 0.2) -> float:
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
