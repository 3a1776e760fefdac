"""Find sounds as regions in time and frequency: the calls that are kept, and those that are lost.

Both finders weigh each band of each frame by its *evidence*: the log of its power over the noise,
times the square of the share that is kept, or lost. Lengths are in frames, which suit the sound,
and levels are ratios, so neither the sample rate nor the recording level matters.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pulse.dsp.masking import SOFT
from pulse.inference.detection import Detection

_BANDS, _WIDENING = 96, 2.5
# A recording is judged in parts of about this many frames to twice as many, cut where it is quiet.
_PART_FRAMES = 384
_BOX_SHARES = (0.025, 0.975)


@dataclass(frozen=True)
class Removed:
    start: float
    end: float
    low_hz: float
    high_hz: float
    loss_db: float
    #: Its evidence, which grows with its length, its bandwidth and its level over the noise.
    prominence: float


Sound = TypeVar("Sound", Detection, Removed)
Name = TypeVar("Name")
#: Start and end in seconds, and the lowest and highest frequency in Hz.
_Box = tuple[float, float, float, float]


class _Finder(Generic[Sound]):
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
            levels = (later[self._heeded] / _with_least(later[0].mean(0))).sum(1)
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

    def _box(self, first: float, last: float, bands: np.ndarray) -> _Box:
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


def _with_least(noise: np.ndarray) -> np.ndarray:
    """Nothing trains the mask in an empty band, so the faintest traces there must not count."""
    return noise + 1e-6 * noise.mean(-1, keepdims=True) + 1e-100


def _runs(is_active: np.ndarray) -> list[list[int]]:
    return np.flatnonzero(np.diff(is_active, prepend=False, append=False)).reshape(-1, 2).tolist()


# The calls that are kept.

# The noise is what the mask removes from a block of frames, or from a louder one beside it.
_BLOCK_FRAMES, _STANDING_OUT = 32, 2
# Above the rumble, the noise is taken to fall no faster than this.
_STEEPEST_DB_A_BAND = 0.7
# The evidence of all bins that makes a frame active.
_ACTIVE_FRAME = 0.05
# A call counts only each frame's best band, or a click would outrank it by its bandwidth. This
# much gives it a confidence of a half.
_FAIR_CALL = 2
_OVER_LEFTOVER, _LEAST_FRAMES = 10, 2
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


class CallFinder(_Finder[Detection]):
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
        notes = _notes(levels, _runs(activity > max(_ACTIVE_FRAME, leftover)))
        for first, stop, *_ in _calls(levels, notes):
            box = self._box(first - 0.5, stop - 0.5, weights[first:stop].sum(0))
            yield _rated(box, self._total(evidence[first:stop].max(1)))


def _removed_noise(removed: np.ndarray) -> np.ndarray:
    blocks = np.array_split(removed, -(-len(removed) // _BLOCK_FRAMES))
    means = np.pad([block.mean(0) for block in blocks], ((1, 1), (0, 0)), "edge")
    loudest = np.max([means[:-2], means[1:-1], means[2:]], 0)
    return _with_least(_without_cliffs(loudest)).repeat(list(map(len, blocks)), 0)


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


def _rated(box: _Box, evidence: float) -> Detection:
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


# The sounds that are lost.

# Steady noise seldom passes its median by this factor, and by the second over the root of the bins.
_OVER_MEDIAN, _OVER_MEDIAN_OF_A_BIN = 2, 6
_PROMINENT_FRAME, _LEAST_LOSS_DB = 2, 8
# A list covers this share of the time at most, but for its first few rows.
_LISTED_SHARE, _ALWAYS_LISTED = 0.09, 3


class RemovedFinder(_Finder[Removed]):
    """It knows nothing of what is wanted: a door that slams is listed like a call."""

    _heeded = 0

    def add(self, gains: Sequence[np.ndarray], spectra: Sequence[np.ndarray]) -> None:
        """Each channel's, as (frames, bins)."""
        self._add(map(np.square, gains), spectra)

    def sounds(self, seconds: float) -> list[Removed]:
        """In order of time, in a recording of that length."""
        return self._finish(seconds)

    def _sounds(self, power: np.ndarray, kept: np.ndarray) -> Iterator[Removed]:
        noise, widths = _with_least(np.median(power[power.any(1)], 0)), np.diff(self._edges)
        ratio = power / (noise * (_OVER_MEDIAN + _OVER_MEDIAN_OF_A_BIN / np.sqrt(widths)))
        left = kept / (power + 1e-100)
        evidence = (1 - np.sqrt(left)) ** 2 * np.log(np.maximum(ratio, 1)) * widths
        for first, stop in _runs(evidence.sum(1) > _PROMINENT_FRAME):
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
