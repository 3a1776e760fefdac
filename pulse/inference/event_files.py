"""Write detected events for Audacity, for Raven, or as a DCASE table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from pulse.errors import printable
from pulse.io.backups import write_text_keeping

LABEL_SUFFIXES = {
    "audacity": ".labels.txt",
    "raven": ".Table.1.selections.txt",
    "dcase": ".events.tsv",
}
_RAVEN_HEADER = (
    "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)\tHigh Freq (Hz)\t"
    "Annotation\tConfidence"
)


@dataclass(frozen=True)
class Detection:
    start: float
    end: float
    low_hz: float
    high_hz: float
    evidence: float
    #: From 0 to 1. It ranks events, and is no probability.
    confidence: float = 0.0


def write_events(path: Path, form: str, events: Sequence[Detection], recording: str) -> None:
    lines = _lines(form, events, printable(recording))
    write_text_keeping(path, "".join(f"{line}\n" for line in lines))


def _lines(form: str, events: Sequence[Detection], recording: str) -> Iterator[str]:
    if form == "raven":
        yield _RAVEN_HEADER
    if form == "dcase":
        yield "filename\tonset\toffset\tevent_label\tconfidence"
        if not events:
            yield f"{recording}\t\t\t\t"
    for number, event in enumerate(events, 1):
        times, band = (
            f"{event.start:.6f}\t{event.end:.6f}",
            f"{event.low_hz:.1f}\t{event.high_hz:.1f}",
        )
        confidence = f"{event.confidence:.2f}"
        if form == "raven":
            yield f"{number}\tSpectrogram 1\t1\t{times}\t{band}\tsignal\t{confidence}"
        elif form == "dcase":
            yield f"{recording}\t{times}\tsignal\t{confidence}"
        else:
            yield f"{times}\tsignal, {confidence}\n\\\t{band}"
