"""Read sound events off the mask, and write them as labels."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pulse.io.backups import write_text_keeping

# A frame is active if this many bins are surely signal: a soft mask above 0.88.
_SURE_SCORE, _LEAST_BINS = -2.0, 2
_LONGEST_PAUSE_SECONDS, _LEAST_FRAMES = 0.15, 2
LABEL_SUFFIXES = {"audacity": ".labels.txt", "raven": ".Table.1.selections.txt"}
_RAVEN_HEADER = (
    "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)\tHigh Freq (Hz)\t"
    "Annotation\n"
)


@dataclass
class _Run:
    first: int
    last: int
    low_bin: int
    high_bin: int


class EventDetector:
    """Takes the scores of one recording, piece by piece."""

    def __init__(self, frame_seconds: float, bin_hz: float) -> None:
        self._frame_seconds, self._bin_hz = frame_seconds, bin_hz
        self._runs: list[_Run] = []
        self._frames = 0

    def add(self, scores: np.ndarray) -> None:
        sure = scores < _SURE_SCORE
        for row in np.flatnonzero(sure.sum(1) >= _LEAST_BINS).tolist():
            frame, (low, high) = self._frames + row, np.flatnonzero(sure[row])[[0, -1]].tolist()
            run = self._runs[-1] if self._runs else None
            if run and (frame - run.last - 1) * self._frame_seconds <= _LONGEST_PAUSE_SECONDS:
                self._runs[-1] = _Run(
                    run.first, frame, min(low, run.low_bin), max(high, run.high_bin)
                )
            else:
                self._runs.append(_Run(frame, frame, low, high))
        self._frames += len(scores)

    def write(self, path: Path, form: str, seconds: float) -> None:
        lines = [_RAVEN_HEADER] if form == "raven" else []
        runs = (run for run in self._runs if run.last - run.first + 1 >= _LEAST_FRAMES)
        for number, run in enumerate(runs, 1):
            start = max(0.0, (run.first - 0.5) * self._frame_seconds)
            end = min(seconds, (run.last + 0.5) * self._frame_seconds)
            times = f"{start:.6f}\t{end:.6f}"
            band = f"{run.low_bin * self._bin_hz:.1f}\t{run.high_bin * self._bin_hz:.1f}"
            if form == "raven":
                lines.append(f"{number}\tSpectrogram 1\t1\t{times}\t{band}\tsignal\n")
            else:
                lines.append(f"{times}\tsignal\n\\\t{band}\n")
        write_text_keeping(path, "".join(lines))
