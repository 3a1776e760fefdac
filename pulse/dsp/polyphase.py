"""`resample` as one matrix product, for audio that is long or that comes in blocks."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from pulse.dsp.resample import filter_taps, has_table, resample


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
        windows = torch.from_numpy(padded).unfold(-1, width, self._step)
        result = (windows[..., : -(-count // outputs), :] @ self._matrix).flatten(-2).numpy()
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
def _matrix(source_rate: int, target_rate: int) -> tuple[Tensor, int]:
    """A map from a window of the input to a block of the output, and the windows' step."""
    if source_rate == target_rate:
        return torch.ones(1, 1), 1
    taps = torch.from_numpy(filter_taps(source_rate, target_rate))
    (up, length), down = taps.shape, source_rate // math.gcd(source_rate, target_rate)
    # Several periods a block, or the product would be too narrow to be fast.
    periods = max(1, min(length // down - 1, 256 // up))
    matrix = torch.zeros(length + (periods - 1) * down, periods, up)
    for period in range(periods):
        matrix[period * down : period * down + length, period] = taps.T
    return matrix.flatten(1), periods * down
