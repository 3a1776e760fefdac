"""PULSE: classify each bin as noise or signal, from noise (P) and noisy (U) clips."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pulse.config.settings import Settings
from pulse.config.values import choice, integer, number, setting, word_or
from pulse.data.features import TrainingData
from pulse.errors import PulseError
from pulse.losses.pu_risk import (
    convex_risk_terms,
    logistic_loss,
    nnpu_coefficients,
    pu_risk_terms,
    sigmoid_loss,
)
from pulse.methods.method import Method
from pulse.nets import MaskNet, PaperNet, build_net
from pulse.phases.clip_phase import ClipPhase, Report
from pulse.phases.folder_check import Probe
from pulse.phases.paired import PairedPhase
from pulse.training.phase import Example, Objective


class PuPhase(PairedPhase):
    """Clip-wise processing."""

    term_count = 2

    def __init__(
        self, net: MaskNet, settings: Settings, data: TrainingData, probe: Sequence[Probe]
    ) -> None:
        super().__init__(net, settings, data)
        self.keys, self._probe = settings.of(Pu), probe

    @property
    def prior(self) -> float:
        prior = self.keys.prior
        return self._probe[0].prior if isinstance(prior, str) else prior

    def _is_warming_up(self, step: int) -> bool:
        return step < self.keys.logistic_warmup * self.steps

    def _risk(self, step: int) -> str:
        # With the logistic loss the unbiased risk has no lower bound, so a warm-up has its own.
        return self.keys.warmup_risk if self._is_warming_up(step) else self.keys.risk

    def terms(self, batch: Sequence[Tensor], step: int) -> Tensor:
        scores, weights = self.scores_and_weights(batch, step)
        is_logistic = self.keys.pu_loss == "logistic" or self._is_warming_up(step)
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
        beta, gamma = self.keys.beta, self.keys.gamma
        if self._risk(step) != "nnpu":
            return Objective((1.0, 1.0), {"loss": positive + negative})
        log = {"loss": positive + max(0.0, negative), "corrected": float(negative < -beta)}
        return Objective(nnpu_coefficients(negative, beta, gamma), log)

    def report(self) -> Report:
        return Report(facts={"prior": self.prior})


class PatchPuPhase(PuPhase):
    """Patch-wise processing, on a sample of each clip's patches."""

    net: PaperNet

    @property
    def frames_per_example(self) -> int:
        # A patch costs about as much as twelve bins of a clip.
        return max(1, 2 * 12 * self.keys.patches // self.settings.stft.bins)

    def example(self, number: int) -> Example:
        magnitudes, gains = super().example(number)
        method, rng = self.settings.method, self.draw.rng(number).spawn(1)[0]
        centres, weights = [], []
        for magnitude, gain in zip(magnitudes, gains, strict=True):
            bin_weights = magnitude if method.weighted else np.ones_like(magnitude)
            centres.append(draw_centres(bin_weights, self.keys.patches, rng))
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


class Pu(Method):
    prior: float | str = setting(
        0.7,
        word_or("auto", number(0, 1, open_ends=True)),
        "share of the noisy audio that is noise, or 'auto' to estimate it",
    )
    pu_loss: str = setting("sigmoid", choice("sigmoid", "logistic"), "loss of one bin")
    logistic_warmup: float = setting(0.0, number(0, 1), "share of steps that use the logistic loss")
    warmup_risk: str = setting(
        "nnpu", choice("nnpu", "convex"), "in the warm-up, the non-negative risk or a convex form"
    )
    risk: str = setting("nnpu", choice("nnpu", "unbiased"), "non-negative or unbiased PU risk")
    beta: float = setting(0.0, number(0), "nnPU: how far below zero the negative risk may fall")
    gamma: float = setting(1.0, number(0), "nnPU: scale of the gradient that corrects it")
    patches: int = setting(0, integer(0), "pu: patches drawn from a clip; 0 is clip-wise")

    def check(self, settings: Settings) -> None:
        if self.patches and settings.net.net != "paper":
            raise PulseError(f"patches need 'net: paper'; set 'patches: 0' for {settings.net.net}")
        # Remix chooses its teacher's loss and risk itself, and a warm-up has a risk of its own.
        is_in_force = settings.method.method == "pu" and self.logistic_warmup < 1
        if is_in_force and (self.pu_loss, self.risk) == ("logistic", "unbiased"):
            raise PulseError(
                "with 'pu_loss: logistic', 'risk: unbiased' has no lower bound and diverges; "
                "set 'risk: nnpu' or 'pu_loss: sigmoid'"
            )

    def plan(self, settings: Settings, data: TrainingData) -> list[ClipPhase]:
        net = build_net(settings)
        probe = self.plan_probe(settings, data)
        phase = PatchPuPhase if self.patches else PuPhase
        return [*probe, phase(net, settings, data, probe)]

    def plan_probe(self, settings: Settings, data: TrainingData) -> list[Probe]:
        """The probe, or an empty list if the settings need none."""
        is_needed = settings.method.probe_steps or self.prior == "auto"
        return [Probe(settings, data)] if is_needed else []

    def collapse_cause(self, removes_all: bool) -> str:
        prior = "high" if removes_all else "low"
        return f"the prior is too {prior}, the rate is too high, or the folders are alike"
