"""Find single calls in what a model keeps, and join them into songs."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pulse.dsp.masking import SOFT
from pulse.inference.detection import Detection
from pulse.inference.regions import Box, RegionFinder, active_runs, with_least

# The noise is what the mask removes from a block of frames, or from a louder one beside it.
_BLOCK_FRAMES, _STANDING_OUT = 32, 2
# Above the rumble, the noise is taken to fall no faster than this.
_STEEPEST_DB_A_BAND = 0.7
# The evidence of all bins that makes a frame active.
_ACTIVE_FRAME = 0.05
# A call counts only each frame's best band, or a click would outrank it by its bandwidth. This
# much gives it a confidence of a half.
_FAIR_CALL = 1
_OVER_LEFTOVER, _LEAST_FRAMES = 10, 2
# More than this is never a leftover of the noise, but a sound that lasts, such as an insect's.
_MOST_LEFTOVER = 3
# A dip this deep parts two short notes. Longer notes waver more: each doubling asks for more.
_DIP_DB, _SHORT_FRAMES, _DIP_DB_A_DOUBLING = 6, 4, 4
# Notes that are parted by no more than this share of their length are parted by a dip alone.
_BREAK_SHARE = 0.1
# A call ends this far below its peak. What follows closely at that level is its echo.
_EDGE_DB, _ECHO_FRAMES = 20, 6
# Fainter scraps would string songs together.
_LEAST_JOINED = 0.4


class _Note(NamedTuple):
    first: int
    stop: int
    peak_db: float
    #: The frames of the longest note that it was joined from.
    longest: int


class CallFinder(RegionFinder[Detection]):
    """One event is one call, unless calls lie closer than `gap` seconds."""

    _heeded = 1

    def __init__(self, frame_seconds: float, bin_hz: float, gap: float = 0) -> None:
        super().__init__(frame_seconds, bin_hz)
        self.gap = gap

    def add(self, scores: Sequence[np.ndarray], spectra: Sequence[np.ndarray]) -> None:
        """Each channel's, as (frames, bins)."""
        self._add((SOFT.mask(np.clip(own, -12, 30)) for own in scores), spectra)

    def events(self, seconds: float) -> list[Detection]:
        """Of any confidence, in a recording of that length."""
        return join_calls(self._finish(seconds), self.gap)

    def _sounds(self, power: np.ndarray, kept: np.ndarray) -> Iterator[Detection]:
        noise, widths = _removed_noise(power - kept), np.diff(self._edges)
        ratio, sure = np.maximum(power / (_STANDING_OUT * noise), 1), (kept / (power + 1e-100)) ** 2
        evidence = sure * np.log(ratio)
        activity = (evidence * widths).sum(1)
        # Steady sound that the model keeps would fill the dips between calls.
        beneath = noise + 2 * np.quantile(kept, 0.25, axis=0)
        levels = 10 * np.log10(1 + (kept / beneath * widths).sum(1))
        # Half whitened: rumble would rule plain power, and faint harmonics the whitened one.
        weights = sure * (ratio - 1) * np.sqrt(noise) * widths
        # A model that leaves some noise everywhere must not make one event of the recording.
        leftover = min(_OVER_LEFTOVER * np.quantile(activity, 0.1), activity.max() / 4)
        is_active = activity > np.clip(leftover, _ACTIVE_FRAME, _MOST_LEFTOVER)
        notes = _notes(levels, active_runs(is_active))
        for first, stop, *_ in _calls(levels, notes):
            box = self._box(first - 0.5, stop - 0.5, weights[first:stop].sum(0))
            yield _rated(box, self._total(evidence[first:stop].max(1)))


def _removed_noise(removed: np.ndarray) -> np.ndarray:
    blocks = np.array_split(removed, -(-len(removed) // _BLOCK_FRAMES))
    means = np.pad([block.mean(0) for block in blocks], ((1, 1), (0, 0)), "edge")
    loudest = np.max([means[:-2], means[1:-1], means[2:]], 0)
    return with_least(_without_cliffs(loudest)).repeat(list(map(len, blocks)), 0)


def _without_cliffs(noise: np.ndarray) -> np.ndarray:
    """At the edge of a codec's or a resampler's band, the noise below flickers into view."""
    upper = noise[:, noise.shape[1] // 3 :]
    slope = 10 ** (_STEEPEST_DB_A_BAND / 10 * np.arange(upper.shape[1]))
    upper = np.maximum.accumulate(upper * slope, 1) / slope
    return np.concatenate([noise[:, : noise.shape[1] // 3], upper], 1)


def _notes(levels: np.ndarray, runs: Iterable[Sequence[int]]) -> Iterator[_Note]:
    """Cut each run of frames at its dips, and trim each part to its edges."""
    for begin, end in runs:
        cuts, lowest = [begin], begin
        peak = dip = levels[begin]
        for frame, level in enumerate(levels[begin:end].tolist(), begin):
            if level < dip:
                dip, lowest = level, frame
            elif (is_new := min(peak, level) - dip >= _DIP_DB) or level > peak:
                cuts += [lowest] * bool(is_new)
                peak = dip = level
        for first, stop in pairwise([*cuts, end]):
            peak = levels[first:stop].max()
            loud = (first + np.flatnonzero(levels[first:stop] >= peak - _EDGE_DB)).tolist()
            yield _Note(loud[0], loud[-1] + 1, peak, loud[-1] + 1 - loud[0])


def _calls(levels: np.ndarray, notes: Iterable[_Note]) -> Iterator[_Note]:
    """Join the notes of a call that wavers, and drop clicks and echoes."""
    calls: list[_Note] = []
    for note in notes:
        while calls and _is_one_call(levels, last := calls[-1], note):
            peak, longest = max(last.peak_db, note.peak_db), max(last.longest, note.longest)
            note = _Note(calls.pop().first, note.stop, peak, longest)
        calls.append(note)
    for place, call in enumerate(calls):
        is_echo = any(
            call.first - other.stop <= _ECHO_FRAMES and other.peak_db - call.peak_db > _EDGE_DB
            for other in calls[max(0, place - 2) : place]
        )
        if call.stop - call.first >= _LEAST_FRAMES and not is_echo:
            yield call


def _is_one_call(levels: np.ndarray, early: _Note, late: _Note) -> bool:
    length = min(early.longest, late.longest)
    if late.first - early.stop > _BREAK_SHARE * length:
        return False
    dip = min(early.peak_db, late.peak_db) - levels[early.stop - 1 : late.first + 1].min()
    return dip < _DIP_DB + _DIP_DB_A_DOUBLING * np.log2(max(1, length / _SHORT_FRAMES))


def _rated(box: Box, evidence: float) -> Detection:
    # The root keeps the confidences of loud calls apart.
    return Detection(*box, evidence, round(1 / (1 + (_FAIR_CALL / evidence) ** 0.5), 6))


def join_calls(calls: Iterable[Detection], gap: float) -> list[Detection]:
    """Make songs of calls, given in order of time, that lie closer than `gap` seconds."""
    if not gap:
        return list(calls)
    songs: list[Detection] = []
    for call in (call for call in calls if call.confidence >= _LEAST_JOINED):
        if songs and call.start - songs[-1].end < gap:
            song = songs.pop()
            band = min(song.low_hz, call.low_hz), max(song.high_hz, call.high_hz)
            call = _rated((song.start, call.end, *band), song.evidence + call.evidence)
        songs.append(call)
    return songs
