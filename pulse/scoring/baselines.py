"""What a model is judged beside: two filters as its floor, the ideal binary mask as its ceiling."""

import math
from collections.abc import Callable

import numpy as np

from pulse.dsp.filters import high_pass, ideal_binary_mask, wiener
from pulse.scoring.si_snr import si_snr

BASELINES = {
    "high_pass": "high-pass filter",
    "wiener": "Wiener filter with no training",
    "ideal_binary_mask": "ideal binary mask",
}
FLOORS = ("high_pass", "wiener")


def score_baselines(
    noisy: np.ndarray, reference: np.ndarray, sample_rate: int, edge_hz: float
) -> dict[str, float]:
    """Each baseline's SI-SNRi in dB. One that would leave silence counts as changing nothing."""
    outputs: dict[str, Callable[[], np.ndarray]] = {
        "high_pass": lambda: high_pass(noisy, sample_rate, edge_hz),
        "wiener": lambda: wiener(noisy, sample_rate),
        "ideal_binary_mask": lambda: ideal_binary_mask(noisy, reference, sample_rate),
    }
    before = si_snr(noisy, reference)
    # One output at a time, as a clip may be long.
    gains = {name: si_snr(output(), reference) - before for name, output in outputs.items()}
    return {name: 0.0 if math.isnan(gain) else gain for name, gain in gains.items()}


def is_below(si_snri: float, floor: float) -> bool:
    """To the two decimals that the tables show."""
    return round(si_snri, 2) < round(floor, 2)
