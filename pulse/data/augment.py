"""Mix a target with fresh, randomly altered noise, in the STFT domain."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from pulse.data.sampling import mean_power, random_frames, unit_power

_SNR_DB = (-5.0, 12.0)
# Nearly clean examples teach the net to leave clean audio alone.
_HIGH_SNR_DB, _HIGH_SNR_SHARE = (10.0, 40.0), 0.02
_NOISE_EQUALISER_DB, _TARGET_EQUALISER_DB = 3.0, 0.0
_NOISE_WARP, _TARGET_WARP = 0.0, 0.0
_SECOND_NOISE_SHARE = 0.0
_EQUALISER_TERMS = 6


@cache
def _equaliser_basis(bins: int) -> np.ndarray:
    """Smooth curves over log frequency, (terms, bins)."""
    axis = np.log1p(np.linspace(0, 64, bins)) / math.log1p(64)
    terms = np.arange(1, _EQUALISER_TERMS + 1)[:, None]
    return np.cos(np.pi * terms * axis) / np.sqrt(terms)


def _alter(
    spectrum: np.ndarray, equaliser_db: float, warp: float, rng: np.random.Generator
) -> np.ndarray:
    bins = spectrum.shape[1]
    if rng.random() < 0.7:
        # Moving whole bins breaks the phase, which nets that see magnitudes never notice.
        source = np.rint(np.arange(bins) * math.exp(rng.uniform(-warp, warp))).astype(int)
        spectrum = spectrum.take(source, axis=1, mode="clip")
    curve = rng.normal(size=_EQUALISER_TERMS) @ _equaliser_basis(bins)
    return spectrum * (10 ** (curve * equaliser_db * rng.random() / 20)).astype(np.float32)


def remix(
    target: np.ndarray,
    draw_noise: Callable[[], np.ndarray],
    frames: int,
    rng: np.random.Generator,
    least_power: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """A target of unit power and noise to add to it, each (frames, bins).

    A target below `least_power` is a leftover of noise, and is not raised to unit power.
    """

    def noise_excerpt() -> np.ndarray:
        noise = draw_noise()
        noise = noise[random_frames(len(noise), frames, rng)]
        if rng.random() < 0.3:
            noise = noise[::-1]
        return unit_power(_alter(noise, _NOISE_EQUALISER_DB, _NOISE_WARP, rng))

    excerpt = target[random_frames(len(target), frames, rng)]
    power = mean_power(excerpt)
    level = math.sqrt(power / max(power, least_power, 1e-30))
    target = unit_power(_alter(excerpt, _TARGET_EQUALISER_DB, _TARGET_WARP, rng)) * level
    noise = noise_excerpt()
    if rng.random() < _SECOND_NOISE_SHARE:
        noise = unit_power(noise + rng.random() * noise_excerpt())
    snr = rng.uniform(*(_HIGH_SNR_DB if rng.random() < _HIGH_SNR_SHARE else _SNR_DB))
    return target, noise * 10 ** (-snr / 20)
