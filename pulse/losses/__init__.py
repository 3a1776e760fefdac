"""Losses: pure torch, for our training loop or anyone's."""

from pulse.losses.approximation import log_error_loss, magnitude_loss, mixit_loss
from pulse.losses.pu_risk import logistic_loss, nnpu_objective, pu_risk_terms, sigmoid_loss

__all__ = [
    "log_error_loss",
    "logistic_loss",
    "magnitude_loss",
    "mixit_loss",
    "nnpu_objective",
    "pu_risk_terms",
    "sigmoid_loss",
]
