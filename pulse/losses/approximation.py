"""Losses for masks that have a target. Spectra are complex, (batch, frames, bins)."""

from collections.abc import Callable

import torch
from torch import Tensor

SignalLoss = Callable[[Tensor, Tensor, Tensor], Tensor]


def power(spectrum: Tensor) -> Tensor:
    """|X|^2, several times as fast as `abs`."""
    return spectrum.real.square() + spectrum.imag.square()


def magnitude_loss(mask: Tensor, mixture: Tensor, target: Tensor) -> Tensor:
    """Signal approximation, mean (m |X| - |S|)^2, for each example: (batch,)."""
    return (mask * power(mixture).sqrt() - power(target).sqrt()).square().mean((1, 2))


def log_error_loss(mask: Tensor, mixture: Tensor, target: Tensor, floor: float = 0.005) -> Tensor:
    """10 log10(mean |m X - S|^2 + floor) in dB, for each example: (batch,).

    For targets of unit power it is the negative SNR, with no reward past the floor.
    """
    correlation = mixture.real * target.real + mixture.imag * target.imag
    error = mask * (mask * power(mixture) - 2 * correlation) + power(target)
    return 10 * torch.log10(error.mean((1, 2)).clamp_min(0) + floor)


def mixit_loss(
    masks: Tensor, noisy: Tensor, noise: Tensor, loss: SignalLoss = magnitude_loss
) -> Tensor:
    """The mixture invariant loss (Wisdom et al. 2020), for each example: (batch,).

    `masks`, (batch, 3, frames, bins), split `noisy + noise` into the signal and two noises.
    The signal and either noise must give `noisy`; each example takes its better choice.
    """
    mixture = noisy + noise
    signal, first, second = masks.unbind(1)

    def assignment(with_signal: Tensor, alone: Tensor) -> Tensor:
        return loss(signal + with_signal, mixture, noisy) + loss(alone, mixture, noise)

    return torch.minimum(assignment(first, second), assignment(second, first))


def compressed_loss(mask: Tensor, mixture: Tensor, target: Tensor, floor: float = 0.002) -> Tensor:
    """The error of magnitudes to the power 0.3, in dB, for each example: (batch,).

    It hears the quiet bins, as a listener does and as the squared error does not.
    """
    output, wanted = (_compressed(p) for p in (mask.square() * power(mixture), power(target)))
    return 10 * torch.log10((output - wanted).square().mean((1, 2)) + floor)


def _compressed(power: Tensor) -> Tensor:
    return (0.15 * (power + 1e-6).log()).exp()
