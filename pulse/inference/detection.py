"""Read sound events off the mask, and write them for Audacity, for Raven or as a DCASE table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from pulse.config.scale import USUAL_FRAME
from pulse.dsp.masking import SOFT
from pulse.errors import PulseError, printable
from pulse.io.files import write_text_keeping

# Write detected events for Audacity, for Raven, or as a DCASE table.

LABEL_SUFFIXES = {
    "audacity": ".labels.txt",
    "raven": ".Table.1.selections.txt",
    "dcase": ".events.tsv",
}
RAVEN_COLUMNS = (
    "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)\tHigh Freq (Hz)\t"
    "Annotation\tConfidence"
).split("\t")


@dataclass(frozen=True)
class Detection:
    start: float
    end: float
    low_hz: float
    high_hz: float
    evidence: float
    #: From 0 to 1. It ranks events, and is no probability.
    confidence: float = 0.0


@dataclass(frozen=True)
class Criteria:
    #: The least confidence of an event.
    threshold: float = 0.5
    #: Sounds that lie closer than this, in seconds, are one event. None suits the model.
    gap: float | None = None
    #: The events' class.
    label: str = "signal"

    def changed(self, threshold: float | None, gap: float | None) -> "Criteria":
        """With the values that the user gave."""
        if not (0 <= (threshold or 0) <= 1 and (gap or 0) >= 0):
            raise PulseError("give a threshold from 0 to 1, and a gap of 0 s or more")
        if threshold is None:
            # A threshold that was learnt for songs is too high for their calls.
            threshold = self.threshold if gap in (None, self.gap) else Criteria.threshold
        return replace(self, threshold=threshold, gap=self.gap if gap is None else gap)


def write_events(
    path: Path, form: str, events: Sequence[Detection], recording: str, label: str = Criteria.label
) -> None:
    lines = _lines(form, events, printable(recording), printable(label))
    write_text_keeping(path, "".join(f"{line}\n" for line in lines))


def _lines(form: str, events: Sequence[Detection], recording: str, label: str) -> Iterator[str]:
    if form == "raven":
        yield "\t".join(RAVEN_COLUMNS)
    if form == "dcase":
        yield "filename\tonset\toffset\tevent_label\tconfidence"
        if not events:
            yield f"{recording}\t\t\t\t"
    for number, event in enumerate(events, 1):
        times, band = (
            f"{event.start:.6f}\t{event.end:.6f}",
            f"{event.low_hz:.1f}\t{event.high_hz:.1f}",
        )
        confidence = np.format_float_positional(event.confidence, min_digits=2)
        if form == "raven":
            yield f"{number}\tSpectrogram 1\t1\t{times}\t{band}\t{label}\t{confidence}"
        elif form == "dcase":
            yield f"{recording}\t{times}\t{label}\t{confidence}"
        else:
            yield f"{times}\t{label}, {confidence}\n\\\t{band}"


# The events of a model without `single_calls`: runs of calls, rated against their recording.
#
# The evidence in a bin is the log of its power over the noise there, times the square of its mask.
# Bins of noise give none, so neither the rate nor the number of bins matters.


# The noise is what the mask removes from a block of frames, or from a louder one beside it.
_BLOCK_FRAMES = 32
# Steady noise passes this many times its mean power in one bin of 55.
_STANDING_OUT = 4
# The evidence that makes a frame active, and that gives an event a confidence of a half.
_ACTIVE_FRAME, _FAIR_EVENT = 0.4, 10
# Beside a recording's typical event, one with this share of its evidence is as likely a stray.
_FAIR_SHARE = 1 / 12
_OVER_LEFTOVER, _LEAST_FRAMES = 10, 2
_BAND_SHARES = (0.05, 0.95)
_GAP_SECONDS = 0.5


def pace(frame_seconds: float) -> float:
    """How slow a sound is that has such frames: 1 for speech and birds, at any usual rate."""
    return 1.0 if 0.01 <= frame_seconds <= 0.1 else frame_seconds / USUAL_FRAME


class EventDetector:
    """Takes one recording, piece by piece. `frame_seconds` is the time from frame to frame."""

    def __init__(
        self, frame_seconds: float, bin_hz: float, criteria: Criteria | None = None
    ) -> None:
        self._hop, self._bin_hz, self._criteria = frame_seconds, bin_hz, criteria or Criteria()
        gap = self._criteria.gap
        self.gap = _GAP_SECONDS * pace(1 / bin_hz) if gap is None else gap
        #: The power and the kept power, (2, frames, bins), of the frames not yet judged.
        self._waiting: np.ndarray | None = None
        self._noise_before: np.ndarray | float = 0.0
        #: Each judged frame's evidence, and the lowest and highest bin of that, block by block.
        self._blocks = [np.zeros((0, 3), np.float32)]

    def add(self, scores: ArrayLike, spectra: ArrayLike | None = None) -> None:
        """Each is (frames, bins), or a list of those for the channels."""
        mask = SOFT.mask(np.clip(np.array(scores, np.float64, ndmin=3), -12, 30))
        # With no spectra, take the power that a Wiener mask implies.
        power = 1 / (1 - mask) if spectra is None else np.square(np.abs(spectra), dtype=np.float64)
        power = power.reshape(mask.shape)
        new = np.stack([power.sum(0), (power * mask).sum(0)])
        waiting = new if self._waiting is None else np.concatenate([self._waiting, new], 1)
        self._waiting = self._judge(waiting, 2 * _BLOCK_FRAMES)

    def finish(self, seconds: float) -> list[Detection]:
        """All that might be an event, in a recording of that length, with no confidence yet."""
        if self._waiting is not None:
            self._waiting = self._judge(self._waiting, 1)
        frames = np.concatenate(self._blocks)
        found = (self._event(frames, *span) for span in self._spans(frames[:, 0]))
        return [replace(e, end=min(e.end, seconds)) for e in found if e.start < seconds]

    def events(self, seconds: float) -> list[Detection]:
        """Of any confidence."""
        return with_confidence(self.finish(seconds))

    def write(self, path: Path, form: str, seconds: float, recording: str = "") -> None:
        sure = [e for e in self.events(seconds) if e.confidence >= self._criteria.threshold]
        write_events(path, form, sure, recording or path.name.removesuffix(LABEL_SUFFIXES[form]))

    def _judge(self, waiting: np.ndarray, least: int) -> np.ndarray:
        """Take block after block while `least` frames are left, and return the rest."""
        while waiting.shape[1] >= least:
            (power, kept), waiting = waiting[:, :_BLOCK_FRAMES], waiting[:, _BLOCK_FRAMES:]
            own, after = _noise(power, kept), _noise(*waiting[:, :_BLOCK_FRAMES])
            noise = np.maximum(np.maximum(self._noise_before, own), after)
            excess = np.log(np.maximum(power / (_STANDING_OUT * noise), 1))
            below = np.cumsum(np.square(kept / (power + 1e-300)) * excess, axis=1)
            band = [(below < share * below[:, -1:]).sum(1) for share in _BAND_SHARES]
            self._blocks.append(np.stack([below[:, -1], *band], 1).astype(np.float32))
            self._noise_before = own
        return waiting

    def _spans(self, evidence: np.ndarray) -> list[list[int]]:
        """The runs of active frames, joined across short gaps."""
        if not len(evidence):
            return []
        # A model that leaves some noise everywhere must not make one event of the recording.
        leftover = min(_OVER_LEFTOVER * np.quantile(evidence, 0.1), evidence.max() / 4)
        is_active = evidence > max(_ACTIVE_FRAME, leftover)
        runs = np.flatnonzero(np.diff(is_active, prepend=False, append=False)).reshape(-1, 2)
        spans: list[list[int]] = []
        for first, stop in runs[runs[:, 1] - runs[:, 0] >= _LEAST_FRAMES].tolist():
            if spans and (first - spans[-1][1]) * self._hop < self.gap:
                first = spans.pop()[0]
            spans.append([first, stop])
        return spans

    def _event(self, frames: np.ndarray, first: int, stop: int) -> Detection:
        evidence, lows, highs = frames[first:stop].T
        is_strong = evidence >= evidence.max() / 4
        low, high = float(lows[is_strong].min()), float(highs[is_strong].max())
        return Detection(
            max(0.0, first - 0.5) * self._hop,
            (stop - 0.5) * self._hop,
            max(0.0, low - 0.5) * self._bin_hz,
            (high + 0.5) * self._bin_hz,
            # Frames that overlap by more than half would count a sound more often.
            float(evidence.sum()) * 2 * self._hop * self._bin_hz,
        )


def _noise(power: np.ndarray, kept: np.ndarray) -> np.ndarray:
    removed = (power - kept).sum(0) / max(1, len(power))
    removed = np.convolve(np.pad(removed, 1, "edge"), np.full(3, 1 / 3), "valid")
    # Nothing trains the mask in an empty band, so the faintest traces there must not count.
    return removed + 1e-6 * removed.mean() + 1e-300


def with_confidence(found: Sequence[Detection]) -> list[Detection]:
    """Rate all that was found in one recording. Its typical event is the median, by time."""
    if not found:
        return []
    ranked = sorted(found, key=lambda event: event.evidence)
    elapsed = np.cumsum([event.end - event.start for event in ranked])
    typical = ranked[int(np.searchsorted(elapsed, elapsed[-1] / 2))].evidence
    fair = max(_FAIR_EVENT, _FAIR_SHARE * typical)
    return [replace(e, confidence=round(e.evidence / (e.evidence + fair), 2)) for e in found]
