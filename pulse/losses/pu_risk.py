"""Learning from positive (noise) and unlabelled (noisy) data."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

BinLoss = Callable[[Tensor, int], Tensor]


def sigmoid_loss(scores: Tensor, label: int) -> Tensor:
    """Eq. 2 of the paper: sigmoid(-y f) for the label y. +1 is noise and -1 is signal."""
    return torch.sigmoid(-label * scores)


def logistic_loss(scores: Tensor, label: int) -> Tensor:
    """log(1 + exp(-y f)). Unbounded, so its gradient does not vanish on a wrong answer."""
    return functional.softplus(-label * scores)


def pu_risk_terms(
    noise_scores: Tensor,
    noisy_scores: Tensor,
    prior: float,
    *,
    noise_weights: Tensor | float = 1.0,
    noisy_weights: Tensor | float = 1.0,
    loss: BinLoss = sigmoid_loss,
) -> Tensor:
    """The two terms, shaped (2,), whose sum is the unbiased PU risk (du Plessis et al. 2015).

        positive = prior * mean_P w l(f, +1)
        negative = mean_U w l(f, -1) - prior * mean_P w l(f, -1)

    With STFT magnitudes as the weights w, this is the paper's Eq. 7 with the loss of Eq. 11.
    """
    positive = prior * (noise_weights * loss(noise_scores, +1)).mean()
    noise_as_signal = prior * (noise_weights * loss(noise_scores, -1)).mean()
    negative = (noisy_weights * loss(noisy_scores, -1)).mean() - noise_as_signal
    return torch.stack([positive, negative])


def convex_risk_terms(
    noise_scores: Tensor,
    noisy_scores: Tensor,
    prior: float,
    *,
    noise_weights: Tensor | float = 1.0,
    noisy_weights: Tensor | float = 1.0,
    loss: BinLoss = logistic_loss,
) -> Tensor:
    """2 prior * mean_P w l(f, +1) and mean_U w l(f, -1), shaped (2,).

    With the sigmoid loss their sum is the unbiased PU risk plus a constant (du Plessis et al.
    2014). With the logistic loss it has the same best boundary, and neither saturates nor
    falls below zero.
    """
    noise = 2 * prior * (noise_weights * loss(noise_scores, +1)).mean()
    return torch.stack([noise, (noisy_weights * loss(noisy_scores, -1)).mean()])


def nnpu_objective(
    terms: Tensor, *, beta: float = 0.0, gamma: float = 1.0
) -> tuple[Tensor, Tensor]:
    """From `pu_risk_terms`, the value to descend and the non-negative risk (Eq. 8) to log.

    They differ: below -beta, Algorithm 1 of Kiryo et al. (2017) only pushes the negative term
    back up, which is not the gradient of `positive + max(0, negative)`.
    """
    positive, negative = terms
    objective = positive + negative if negative >= -beta else -gamma * negative
    return objective, (positive + negative.clamp_min(0)).detach()
