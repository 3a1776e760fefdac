"""Mix a target with fresh, randomly altered noise, in the STFT domain."""

import math
from functools import cache

import numpy as np

from pulse.data.sampling import mean_power, random_frames, unit_power

_SNR_DB = (-5.0, 12.0)
# Nearly clean examples teach the net to leave clean audio alone.
_HIGH_SNR_DB, _HIGH_SNR_SHARE = (10.0, 40.0), 0.04
# Mild: stronger equalising, warping and altering the targets all scored lower.
_EQUALISER_DB, _EQUALISER_TERMS = 3.0, 6
_REVERSED_SHARE = 0.3
# Examples with no target stand for long pauses.
_NOISE_ALONE_SHARE = 0.04


@cache
def _equaliser_basis(bins: int, count: int) -> np.ndarray:
    """Smooth curves over log frequency, (terms, bins)."""
    axis = np.log1p(np.linspace(0, 64, bins)) / math.log1p(64)
    terms = np.arange(1, count + 1)[:, None]
    return np.cos(np.pi * terms * axis) / np.sqrt(terms)


def smooth_curve(bins: int, terms: int, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(size=terms) @ _equaliser_basis(bins, terms)


def _equalised(spectrum: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    curve = smooth_curve(spectrum.shape[1], _EQUALISER_TERMS, rng)
    return spectrum * (10 ** (curve * _EQUALISER_DB * rng.random() / 20)).astype(np.float32)


def remix(
    target: np.ndarray,
    noise: np.ndarray,
    frames: int,
    rng: np.random.Generator,
    least_power: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """A target of unit power and noise to add to it, each (frames, bins).

    A target below `least_power` is a leftover of noise, and is not raised to unit power.
    """
    target, noise = (clip[random_frames(len(clip), frames, rng)] for clip in (target, noise))
    if rng.random() < _REVERSED_SHARE:
        noise = noise[::-1]
    snr = rng.uniform(*(_HIGH_SNR_DB if rng.random() < _HIGH_SNR_SHARE else _SNR_DB))
    if rng.random() < _NOISE_ALONE_SHARE:
        target, snr = 0 * target, 0.0
    return (
        target * max(mean_power(target), least_power, 1e-30) ** -0.5,
        unit_power(_equalised(noise, rng)) * 10 ** (-snr / 20),
    )
