"""The pauses that serve as noise, as Audacity labels that a user can correct."""

from collections.abc import Sequence
from pathlib import Path

from pulse.audio.folders import safe_ids, walk
from pulse.data.cutting import pause_of
from pulse.data.datadir import Utterance, by_recording
from pulse.errors import PulseError, did_you_mean
from pulse.io.files import write_text
from pulse.labels import read_labels
from pulse.labels.content import WHOLE


def write_noise_labels(folder: Path, pauses: Sequence[Utterance], recordings: set[str]) -> None:
    """One file for each recording that has pauses."""
    names = safe_ids(recordings)
    for recording, own in by_recording(pauses).items():
        lines = (f"{pause.start:.6f}\t{pause.stop:.6f}\tnoise\n" for pause in own)
        write_text(folder / f"{names[recording]}.txt", "".join(lines))


def read_noise_labels(labels: Path, noisy: Sequence[Utterance]) -> list[Utterance]:
    """Every labelled stretch is noise, whatever its text. A file is named after its recording."""
    recordings = {utterance.recording: utterance for utterance in noisy}
    by_name = {name: recordings[key] for key, name in safe_ids(recordings).items()}
    files = [labels] if labels.is_file() else [p for p in walk(labels) if p.suffix == ".txt"]
    pauses: dict[str, Utterance] = {}
    for file in files:
        if file.stem not in by_name:
            hint = did_you_mean(file.stem, by_name) or "; name the file after its recording"
            raise PulseError(f"{file}: no noisy recording is called '{file.stem}'{hint}")
        spans: list[tuple[float, float]] = []
        events = (event for own in read_labels(file).events.values() for event in own)
        for start, end in sorted((e.start, e.end) for e in events if e.start < e.end < WHOLE):
            if spans and start <= spans[-1][1]:
                start, end = spans[-1][0], max(end, spans.pop()[1])
            spans.append((start, end))
        pauses |= {p.id: p for p in (pause_of(by_name[file.stem], *span) for span in spans)}
    if not pauses:
        raise PulseError(
            f"{labels}: marks no noise; give NAME.txt files of 'start end' lines, in seconds"
        )
    return list(pauses.values())
