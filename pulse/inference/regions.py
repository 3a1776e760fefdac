"""Find sounds as regions in time and frequency, for `calls.py` and `removed.py`.

Both weigh each band of each frame by its *evidence*: the log of its power over the noise,
times the square of the share that is kept, or lost. Lengths are in frames, which suit the sound,
and levels are ratios, so neither the sample rate nor the recording level matters.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, Generic, TypeVar

import numpy as np

_BANDS, _WIDENING = 96, 2.5
# A recording is judged in parts of about this many frames to twice as many, cut where it is quiet.
_PART_FRAMES = 384
_BOX_SHARES = (0.025, 0.975)


#: A dataclass with a `start` and an `end`.
Sound = TypeVar("Sound", bound=Any)
#: Start and end in seconds, and the lowest and highest frequency in Hz.
Box = tuple[float, float, float, float]


class RegionFinder(Generic[Sound]):
    """Takes one recording piece by piece, and holds only a few parts of it at a time."""

    #: Whether its sounds lie in the power, 0, or in the kept power, 1.
    _heeded: int

    def __init__(self, frame_seconds: float, bin_hz: float) -> None:
        self._hop, self._bin_hz = frame_seconds, bin_hz
        #: The power and the kept power of the frames not yet judged, as (2, frames, bands).
        self._waiting = np.zeros((2, 0, 0))
        self._edges, self._judged_frames = np.zeros(1, int), 0
        self._found: list[Sound] = []

    def _add(self, shares: Iterable[np.ndarray], spectra: Sequence[np.ndarray]) -> None:
        """For each channel: the share of each bin's power that is kept, and the STFT."""
        self._edges = edges = _band_edges(spectra[0].shape[1])
        new = np.zeros((2, len(spectra[0]), len(edges) - 1))
        for share, spectrum in zip(shares, spectra, strict=True):
            power = np.square(np.abs(spectrum))
            new[0] += np.add.reduceat(power, edges[:-1], 1)
            new[1] += np.add.reduceat(power * share, edges[:-1], 1)
        new /= np.diff(edges)
        self._waiting = np.concatenate([self._waiting, new], 1) if self._waiting.size else new
        while self._waiting.shape[1] >= 3 * _PART_FRAMES:
            later = self._waiting[:, _PART_FRAMES : 2 * _PART_FRAMES]
            levels = (later[self._heeded] / with_least(later[0].mean(0))).sum(1)
            self._judge(_PART_FRAMES + int(levels.argmin()))

    def _finish(self, seconds: float) -> list[Sound]:
        self._judge(self._waiting.shape[1])
        end = round(seconds, 6)
        return [replace(s, end=min(s.end, end)) for s in self._found if s.start < end]

    def _judge(self, frames: int) -> None:
        (power, kept), self._waiting = self._waiting[:, :frames], self._waiting[:, frames:]
        if power.any():
            self._found += self._sounds(power, kept)
        self._judged_frames += frames

    def _sounds(self, power: np.ndarray, kept: np.ndarray) -> Iterator[Sound]:
        raise NotImplementedError

    def _box(self, first: float, last: float, bands: np.ndarray) -> Box:
        """From frames of this part and the sound's weight in each band."""
        below = bands.cumsum()
        lowest, highest = below.searchsorted(np.multiply(_BOX_SHARES, below[-1]))
        start, end = (max(0.0, self._judged_frames + frame) * self._hop for frame in (first, last))
        bins = np.clip(self._edges[[lowest, highest + 1]] - 0.5, 0, self._edges[-1] - 1)
        low, high = (bins * self._bin_hz).tolist()
        return round(start, 6), round(end, 6), round(low, 1), round(high, 1)

    def _total(self, evidence: np.ndarray) -> float:
        # Frames that overlap by more than half would count a sound more often.
        return float(evidence.sum()) * 2 * self._hop * self._bin_hz


@cache
def _band_edges(bins: int) -> np.ndarray:
    """Bands widen with frequency, and are at least a bin wide."""
    curve = np.expm1(np.linspace(0, _WIDENING, _BANDS + 1))
    return np.unique(np.round(bins * curve / curve[-1]).astype(int))


def with_least(noise: np.ndarray) -> np.ndarray:
    """Nothing trains the mask in an empty band, so the faintest traces there must not count."""
    return noise + 1e-6 * noise.mean(-1, keepdims=True) + 1e-100


def active_runs(is_active: np.ndarray) -> list[list[int]]:
    return np.flatnonzero(np.diff(is_active, prepend=False, append=False)).reshape(-1, 2).tolist()
