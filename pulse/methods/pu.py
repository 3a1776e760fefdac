"""PULSE (Ito and Sugiyama 2023): classify each bin as noise or signal, with no clean audio.

The bins of noise clips are positive examples (P), and those of noisy clips are unlabelled (U).
A step draws clips, scores their bins, and descends the risk. The paper's equations are:

    Eq. 2   the sigmoid loss             pulse.losses.sigmoid_loss
    Eq. 11  its weights, w = |X|         pulse.methods.base.TwoSetPhase.scores_and_weights
    Eq. 7   the unbiased PU risk         pulse.losses.pu_risk_terms, in PuPhase.terms
    Eq. 8   the non-negative risk        pulse.losses.nnpu_objective, in PuPhase.objective
    Eq. 10  the binary mask              pulse.dsp.masking.Masking.mask
"""

import logging
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pulse.config.keys import NnpuKeys, PatchKeys, PuKeys
from pulse.config.settings import Settings
from pulse.data.features import FeatureSet, TrainingData
from pulse.data.sampling import draw_centres
from pulse.losses import logistic_loss, nnpu_objective, pu_risk_terms, sigmoid_loss
from pulse.losses.pu_risk import convex_risk_terms
from pulse.methods.base import ClipPhase, Method, Report, TwoSetPhase
from pulse.methods.checks import Probe
from pulse.nets import MaskNet, PaperNet, build_net
from pulse.training.phase import Example, Objective

logger = logging.getLogger(__name__)
# Rumble under a voice is rightly not classed as noise, so in rumble the estimate is low. The mask
# removes the rumble only if nnPU makes it remove about this share of the magnitude.
_LEAST_AUTO_PRIOR = 0.37
_CLIPS_FOR_MEAN_WEIGHT = 256


class Pu(Method):
    def plan(self, settings: Settings, data: TrainingData) -> list[ClipPhase]:
        net, probe = build_net(settings), Probe.if_needed(settings, data)
        phase = PatchPuPhase if settings.of(PatchKeys).patches else PuPhase
        return [*([probe] if probe else []), phase(net, settings, data, probe)]

    def collapse_cause(self, removes_all: bool) -> str:
        prior = "high" if removes_all else "low"
        return (
            f"the prior is too {prior} (try --prior auto), the learning rate is too high, or the "
            "folders are alike"
        )


class PuPhase(TwoSetPhase):
    """Clip-wise processing. An example is one noise clip and one noisy clip, in that order."""

    term_count = 2
    least_auto_prior = _LEAST_AUTO_PRIOR

    def __init__(
        self, net: MaskNet, settings: Settings, data: TrainingData, probe: Probe | None
    ) -> None:
        super().__init__(net, settings, data)
        self.keys, self.nnpu = settings.of(PuKeys), settings.of(NnpuKeys)
        # Its method, since the probe itself would become part of this phase's checkpoint.
        self._estimate_prior = probe.prior if probe else None

    def terms(self, batch: Sequence[Tensor], step: int) -> Tensor:
        """The positive and the negative term of the risk."""
        scores, weights = self.scores_and_weights(batch, step)
        is_logistic = self.keys.pu_loss == "logistic" or self._is_warming_up(step)
        loss = logistic_loss if is_logistic else sigmoid_loss
        risk_terms = convex_risk_terms if self._risk(step) == "convex" else pu_risk_terms
        return risk_terms(
            scores[:, 0],
            scores[:, 1],
            self.prior_at(step),
            noise_weights=weights[:, 0],
            noisy_weights=weights[:, 1],
            loss=loss,
        )

    def objective(self, terms: Sequence[float], step: int) -> Objective:
        """nnPU's branch is decided on the whole batch, so it acts through each term's slope."""
        if self._risk(step) != "nnpu":
            return Objective((1.0, 1.0), {"loss": sum(terms)})
        totals = torch.tensor(terms, dtype=torch.float64, requires_grad=True)
        objective, risk = nnpu_objective(totals, beta=self.nnpu.beta, gamma=self.nnpu.gamma)
        (slopes,) = torch.autograd.grad(objective, totals)
        log = {"loss": float(risk), "corrected": float(terms[1] < -self.nnpu.beta)}
        return Objective(tuple(slopes.tolist()), log)

    @cached_property
    def weight_ratio(self) -> float:
        """mean_P w / mean_U w. The prior times this is the effective prior.

        That is the share of the noisy clips' weight that nnPU makes the mask remove.
        """

        def mean_weight(clips: FeatureSet) -> float:
            spectra = map(clips.spectrum, clips.spread(_CLIPS_FOR_MEAN_WEIGHT))
            return float(np.mean([self.loss_gain(s) * np.abs(s).mean() for s in spectra]))

        method = self.settings.method
        if not method.weighted or method.weight_scaling == "mean":
            return 1.0
        return mean_weight(self.data.noise) / mean_weight(self.data.noisy)

    @property
    def prior(self) -> float:
        if not isinstance(self.nnpu.prior, str):
            return self.nnpu.prior
        assert self._estimate_prior
        return max(self.least_auto_prior, self._estimate_prior()) / self.weight_ratio

    def prior_at(self, step: int) -> float:
        """Only at an effective prior of a half does a new net gain nothing by a constant mask."""
        warmup = self.keys.prior_warmup * self.steps
        if step >= warmup:
            return self.prior
        start = 0.5 / self.weight_ratio
        return start + (self.prior - start) * step / warmup

    def _is_warming_up(self, step: int) -> bool:
        return step < self.nnpu.logistic_warmup * self.steps

    def _risk(self, step: int) -> str:
        # With the logistic loss the unbiased risk has no lower bound, so a warm-up has its own.
        return self.nnpu.warmup_risk if self._is_warming_up(step) else self.keys.risk

    def before_step(self, step: int) -> None:
        if not step:
            effective = self.prior * self.weight_ratio
            logger.info("The prior is %.3g, and the effective prior %.3g", self.prior, effective)

    def report(self) -> Report:
        effective = self.prior * self.weight_ratio
        return Report(facts={"prior": self.prior, "effective_prior": effective})


class PatchPuPhase(PuPhase):
    """The same risk in expectation, from a few of each clip's patches, drawn by their weights."""

    net: PaperNet

    def example(self, number: int) -> Example:
        magnitudes, gains = super().example(number)
        weighted, rng = self.settings.method.weighted, self.draw.rng(number).spawn(1)[0]
        centres, weights = [], []
        for magnitude, gain in zip(magnitudes, gains, strict=True):
            bin_weights = magnitude if weighted else np.ones_like(magnitude)
            centres.append(draw_centres(bin_weights, self.settings.of(PatchKeys).patches, rng))
            weights.append(gain * bin_weights.mean() if weighted else 1.0)
        return magnitudes, np.stack(centres), np.array(weights, np.float32)

    def scores_and_weights(self, batch: Sequence[Tensor], step: int) -> tuple[Tensor, Tensor]:
        magnitudes, centres, weights = batch
        patches = self.net.patches(magnitudes.flatten(0, 1), centres.flatten(0, 1))
        with self.autocast():
            scores = self.net.score_patches(patches).float()
        return scores.view(centres.shape[:3]), weights.unsqueeze(-1)

    @property
    def frames_per_example(self) -> int:
        return self.net.frames_like(
            2 * self.settings.of(PatchKeys).patches, self.settings.stft.bins
        )
