"""PULSE: classify each bin as noise or signal, from noise (P) and noisy (U) clips."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pulse.config.settings import Settings
from pulse.data.features import TrainingData
from pulse.losses.pu import (
    convex_risk_terms,
    logistic_loss,
    nnpu_coefficients,
    pu_risk_terms,
    sigmoid_loss,
)
from pulse.methods.paired import PairedPhase
from pulse.methods.phase import Example, Objective, Phase
from pulse.methods.probe import Probe, plan_probe
from pulse.nets import MaskNet, PaperNet, build_net


class PuPhase(PairedPhase):
    """Clip-wise processing."""

    term_count = 2

    def __init__(
        self, net: MaskNet, settings: Settings, data: TrainingData, probe: Sequence[Probe]
    ) -> None:
        super().__init__(net, settings, data)
        self._probe = probe

    @property
    def prior(self) -> float:
        prior = self.settings.method.prior
        return self._probe[0].prior if isinstance(prior, str) else prior

    def _is_warming_up(self, step: int) -> bool:
        return step < self.settings.method.logistic_warmup * self.steps

    def _risk(self, step: int) -> str:
        # With the logistic loss the unbiased risk has no lower bound, so a warm-up has its own.
        method = self.settings.method
        return method.warmup_risk if self._is_warming_up(step) else method.risk

    def terms(self, batch: Sequence[Tensor], step: int) -> Tensor:
        scores, weights = self.scores_and_weights(batch, step)
        is_logistic = self.settings.method.pu_loss == "logistic" or self._is_warming_up(step)
        return (convex_risk_terms if self._risk(step) == "convex" else pu_risk_terms)(
            scores[:, 0],
            scores[:, 1],
            self.prior,
            noise_weights=weights[:, 0],
            noisy_weights=weights[:, 1],
            loss=logistic_loss if is_logistic else sigmoid_loss,
        )

    def objective(self, terms: Sequence[float], step: int) -> Objective:
        positive, negative = terms
        method = self.settings.method
        if self._risk(step) != "nnpu":
            return Objective((1.0, 1.0), {"loss": positive + negative})
        log = {"loss": positive + max(0.0, negative), "corrected": float(negative < -method.beta)}
        return Objective(nnpu_coefficients(negative, method.beta, method.gamma), log)

    def facts(self) -> dict[str, float]:
        return {"prior": self.prior}


class PatchPuPhase(PuPhase):
    """Patch-wise processing, on a sample of each clip's patches."""

    net: PaperNet

    @property
    def frames_per_example(self) -> int:
        # A patch costs about as much as twelve bins of a clip.
        return max(1, 2 * 12 * self.settings.method.patches // self.settings.stft.bins)

    def example(self, number: int) -> Example:
        magnitudes, gains = super().example(number)
        method, rng = self.settings.method, self.rng(number).spawn(1)[0]
        centres, weights = [], []
        for magnitude, gain in zip(magnitudes, gains, strict=True):
            bin_weights = magnitude if method.weighted else np.ones_like(magnitude)
            centres.append(draw_centres(bin_weights, method.patches, rng))
            weights.append(gain * bin_weights.mean() if method.weighted else 1.0)
        return magnitudes, np.stack(centres), np.array(weights, np.float32)

    def scores_and_weights(self, batch: Sequence[Tensor], step: int) -> tuple[Tensor, Tensor]:
        magnitudes, centres, weights = batch
        features = self.net.features(magnitudes.flatten(0, 1))
        patches = cut_patches(features, centres.flatten(0, 1), self.net.reach)
        return self.net.score_patches(patches).view(centres.shape[:3]), weights.unsqueeze(-1)


def draw_centres(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, 2) frames and bins, each drawn in proportion to its weight.

    A weighted mean over bins is the mean weight times an expectation under the weights,
    so patches drawn this way and given the mean weight have the clip-wise risk.
    """
    # Stratified draws of the frame lower the variance.
    frame_totals = np.cumsum(weights.sum(1), dtype=np.float64)
    quantiles = (np.arange(count) + rng.random(count)) / count
    frames = np.searchsorted(frame_totals, quantiles * frame_totals[-1])
    bin_totals = np.cumsum(weights[frames], axis=1, dtype=np.float64)
    bins = (bin_totals < rng.random((count, 1)) * bin_totals[:, -1:]).sum(1)
    return np.stack([frames, bins], 1)


def cut_patches(features: Tensor, centres: Tensor, reach: int) -> Tensor:
    """(clips, frames, bins, 1) and (clips, count, 2) -> (clips * count, size, size, 1)."""
    size = 2 * reach + 1
    padded = torch.nn.functional.pad(features[..., 0], (reach,) * 4)
    windows = padded.unfold(1, size, 1).unfold(2, size, 1)
    clips = torch.arange(len(features), device=features.device).unsqueeze(1)
    return windows[clips, centres[..., 0], centres[..., 1]].flatten(0, 1).unsqueeze(-1)


def plan(settings: Settings, data: TrainingData) -> list[Phase]:
    net = build_net(settings)
    probe = plan_probe(settings, data)
    phase = PatchPuPhase if settings.method.patches else PuPhase
    return [*probe, phase(net, settings, data, probe)]
