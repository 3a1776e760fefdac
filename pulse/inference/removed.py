"""Find the prominent sounds that a model removes, and rank them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from pulse.inference.regions import RegionFinder, active_runs, with_least

# Steady noise seldom passes its median by this factor, and by the second over the root of the bins.
_OVER_MEDIAN, _OVER_MEDIAN_OF_A_BIN = 2, 6
_PROMINENT_FRAME, _LEAST_LOSS_DB = 2, 8
# A list covers this share of the time at most, but for its first few rows.
_LISTED_SHARE, _ALWAYS_LISTED = 0.09, 3
Name = TypeVar("Name")


@dataclass(frozen=True)
class Removed:
    start: float
    end: float
    low_hz: float
    high_hz: float
    loss_db: float
    #: Its evidence, which grows with its length, its bandwidth and its level over the noise.
    prominence: float


class RemovedFinder(RegionFinder[Removed]):
    """It knows nothing of what is wanted: a door that slams is listed like a call."""

    _heeded = 0

    def add(self, gains: Sequence[np.ndarray], spectra: Sequence[np.ndarray]) -> None:
        """Each channel's, as (frames, bins)."""
        self._add(map(np.square, gains), spectra)

    def sounds(self, seconds: float) -> list[Removed]:
        """In order of time, in a recording of that length."""
        return self._finish(seconds)

    def _sounds(self, power: np.ndarray, kept: np.ndarray) -> Iterator[Removed]:
        noise, widths = with_least(np.median(power[power.any(1)], 0)), np.diff(self._edges)
        ratio = power / (noise * (_OVER_MEDIAN + _OVER_MEDIAN_OF_A_BIN / np.sqrt(widths)))
        left = kept / (power + 1e-100)
        evidence = (1 - np.sqrt(left)) ** 2 * np.log(np.maximum(ratio, 1)) * widths
        for first, stop in active_runs(evidence.sum(1) > _PROMINENT_FRAME):
            own = evidence[first:stop]
            weights = own * power[first:stop] / noise
            loss = -10 * np.log10((weights * left[first:stop]).sum() / weights.sum() + 1e-6)
            if loss >= _LEAST_LOSS_DB:
                # Wider than a call's edges, since the rest of a faint sound lies in the noise.
                box = self._box(first - 1, stop, own.sum(0))
                yield Removed(*box, round(float(loss), 1), round(self._total(own), 1))


def most_prominent(
    sounds: Iterable[tuple[Name, Removed]], seconds: float
) -> Iterator[tuple[Name, Removed]]:
    """As many as a person could listen to, of those in so many seconds of audio."""
    listed = 0.0
    for rank, (name, sound) in enumerate(sorted(sounds, key=lambda item: -item[1].prominence)):
        listed += sound.end - sound.start
        if rank >= _ALWAYS_LISTED and listed > _LISTED_SHARE * seconds:
            return
        yield name, sound
