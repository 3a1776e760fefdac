"""Random choices that depend only on the seed and the example's number.

Nothing carries over from one example to the next, so a run resumes exactly, and any
number of ranks draw the same batches.
"""

import zlib
from functools import lru_cache

import numpy as np


def generator(seed: int, purpose: str, *numbers: int) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), *numbers])


def shuffled_index(seed: int, purpose: str, size: int, position: int) -> int:
    """The item at `position` of an endless stream that is reshuffled at each pass."""
    return int(_permutation(seed, purpose, size, position // size)[position % size])


@lru_cache(maxsize=16)
def _permutation(seed: int, purpose: str, size: int, epoch: int) -> np.ndarray:
    return generator(seed, f"order of {purpose}", epoch).permutation(size)


def random_frames(available: int, wanted: int, rng: np.random.Generator) -> slice | np.ndarray:
    """Index a random run of `wanted` frames. A short clip is repeated to fill it."""
    if available < wanted:
        return (rng.integers(available) + np.arange(wanted)) % available
    start = int(rng.integers(available - wanted + 1))
    return slice(start, start + wanted)


def mean_power(spectrum: np.ndarray) -> float:
    return float(np.vdot(spectrum, spectrum).real) / spectrum.size


def unit_power(spectrum: np.ndarray) -> np.ndarray:
    return spectrum * max(mean_power(spectrum), 1e-30) ** -0.5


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
