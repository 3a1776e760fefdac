"""`resample` as one matrix product in numpy, for audio that is long or that comes in blocks."""

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import as_strided

from pulse.dsp.resample import KAISER_BETA, ROLLOFF, ZERO_CROSSINGS, has_table, resample


class Polyphase:
    """Takes (..., samples) in order, and returns the output that later input cannot change."""

    def __init__(self, source_rate: int, target_rate: int) -> None:
        self._matrix, self._step = _matrix(source_rate, target_rate)
        #: How many later input samples an output sample depends on.
        self.reach = (len(self._matrix) - self._step) // 2
        self._pending: np.ndarray | None = None
        self._returned = 0

    def __call__(self, samples: np.ndarray, is_last: bool = False) -> np.ndarray:
        if not self.reach:
            return samples
        (width, outputs), shape = self._matrix.shape, samples.shape[:-1]
        if self._pending is None:
            self._pending = np.zeros((*shape, self.reach), np.float32)
        known = self._pending.shape[-1] + samples.shape[-1]
        padded = np.concatenate([self._pending, samples, np.zeros((*shape, width), "f")], -1)
        ready = max(0, known - self.reach * (1 if is_last else 2))
        count, blocks = -(-ready * outputs // self._step), ready // self._step
        if not is_last and ready:
            count = (ready - 1) * outputs // self._step + 1
            blocks = count // outputs
        rows, strides = -(-count // outputs), (self._step * padded.strides[-1], padded.strides[-1])
        windows = as_strided(padded, (*shape, rows, width), padded.strides[:-1] + strides)
        # Copied, since BLAS takes no rows that overlap.
        result = (windows.copy() @ self._matrix).reshape(*shape, rows * outputs)
        fresh = result[..., self._returned : count]
        self._pending = padded[..., blocks * self._step : known].copy()
        self._returned = max(count, self._returned) - blocks * outputs
        return fresh


def quick_resample(samples: np.ndarray, source_rate: int, target_rate: int) -> np.ndarray:
    """What `resample` gives, but for rounding, in a small part of its time and memory."""
    if not has_table(source_rate, target_rate):
        return resample(samples, source_rate, target_rate)
    return Polyphase(source_rate, target_rate)(samples, is_last=True)


@lru_cache(maxsize=8)
def _matrix(source_rate: int, target_rate: int) -> tuple[np.ndarray, int]:
    """A map from a window of the input to a block of the output, and the windows' step."""
    if source_rate == target_rate:
        return np.ones((1, 1), np.float32), 1
    common = math.gcd(source_rate, target_rate)
    up, down = target_rate // common, source_rate // common
    length = len(taps := _taps(up, down))
    # Several periods a block, or the product would be too narrow to be fast.
    periods = max(1, min(length // down - 1, 256 // up))
    matrix = np.zeros((length + (periods - 1) * down, periods, up), np.float32)
    for period in range(periods):
        matrix[period * down : period * down + length, period] = taps
    return matrix.reshape(len(matrix), -1), periods * down


def _taps(up: int, down: int) -> np.ndarray:
    """The filter of `resample`: a column for each output sample of one period of the two rates."""
    cutoff = ROLLOFF * min(up, down)
    reach = math.ceil(ZERO_CROSSINGS * down / cutoff)
    # In float32, as torchaudio has them: exact times would move the output by 1e-5.
    inputs, outputs = np.arange(-reach, reach + down, dtype="f"), np.arange(up, dtype="f")
    times = (inputs[:, None] / down - outputs / up) * cutoff
    is_inside = np.abs(times) < ZERO_CROSSINGS
    inside, taps = times[is_inside].astype(np.float64), np.zeros_like(times)
    taper = np.i0(KAISER_BETA * np.sqrt(1 - (inside / ZERO_CROSSINGS) ** 2)) / np.i0(KAISER_BETA)
    taps[is_inside] = np.sinc(inside) * taper * cutoff / down
    return taps
