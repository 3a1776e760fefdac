"""A model's events: in one recording, and in the tables that `pulse detect` writes of many."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import asdict, astuple, dataclass
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pulse import __version__
from pulse.audio.clock import start_time
from pulse.audio.metadata import read_metadata
from pulse.audio.reader import AudioReader
from pulse.audio.sources import files_read_by, open_bytes
from pulse.errors import PulseError, printable
from pulse.inference.calls import CallFinder
from pulse.inference.detection import RAVEN_COLUMNS, Criteria, Detection, EventDetector
from pulse.inference.harm import HarmWatch
from pulse.inference.model import Model
from pulse.inference.output_files import checksum
from pulse.inference.removed import RemovedFinder
from pulse.inference.sound_tables import Journal, Recording, Row, as_text
from pulse.inference.streaming import Read, Streamer
from pulse.io.digests import digest, file_state
from pulse.workers import Advance

logger = logging.getLogger(__name__)
COLUMNS = ("start", "end", "low_hz", "high_hz", "class", "confidence")
RAVEN_SUFFIX = ".selections.txt"


def event_finder(model: Model, criteria: Criteria) -> CallFinder | EventDetector:
    if model.settings.net.single_calls:
        return CallFinder(model.frame_seconds, model.bin_hz, criteria.gap or 0)
    return EventDetector(model.frame_seconds, model.bin_hz, criteria)


def find_events(streamer: Streamer, criteria: Criteria, read: Read, rate: int) -> list[Detection]:
    """Of any confidence."""
    finder, samples = event_finder(streamer.model, criteria), 0
    for piece in streamer.scored(read, rate):
        finder.add(piece.event_scores, piece.spectra)
        samples += len(piece.noisy)
    return finder.events(samples / rate)


def enhance_and_review(
    streamer: Streamer, audio: np.ndarray, rate: int
) -> tuple[np.ndarray, dict[str, Any]]:
    """A clip enhanced; and for a report, its `events`, `removed` sounds and worst `suspect`."""
    model, parts, seconds = streamer.model, [audio[:0]], len(audio) / rate
    finder, watch = event_finder(model, model.criteria), HarmWatch(model.frame_seconds)
    removed = RemovedFinder(model.frame_seconds, model.bin_hz)
    for piece in streamer.pieces(lambda start, stop: audio[start:stop], rate, checks=True):
        parts.append(piece.enhanced)
        watch.add(piece.harm)
        finder.add(piece.event_scores, piece.spectra)
        removed.add(list(map(streamer.gains, piece.scores)), piece.spectra)
    return np.concatenate(parts), {
        "events": list(map(astuple, confident(finder.events(seconds), model.criteria))),
        "removed": list(map(astuple, removed.sounds(seconds))),
        "suspect": (worst := watch.worst()) and asdict(worst),
    }


def confident(events: Iterable[Detection], criteria: Criteria) -> list[Detection]:
    return [event for event in events if event.confidence >= criteria.threshold]


def cells(event: Detection, label: str) -> tuple[float, float, float, float, str, float]:
    """For `COLUMNS`."""
    times = round(event.start, 6), round(event.end, 6)
    return *times, round(event.low_hz, 1), round(event.high_hz, 1), label, event.confidence


@dataclass(frozen=True)
class FileDetector:
    """Notes a recording's events in the journal, and writes the tables from that."""

    streamer: Streamer
    model_file: Path
    criteria: Criteria
    journal: Journal

    def __call__(self, recording: Recording, advance: Advance) -> bool:
        """False if an earlier run has done it."""
        source, files = recording.source, files_read_by(recording.source)
        key = digest(self._method, list(map(file_state, files)))
        if files and self.journal.read(source, key):
            return False
        try:
            with open_bytes(source) as file, closing(AudioReader(str(source), file)) as reader:

                def read(start: int, stop: int) -> np.ndarray:
                    samples = reader.read(start, stop)
                    advance(len(samples) / max(1, reader.frames))
                    return samples

                events = find_events(self.streamer, self.criteria, read, reader.rate)
                name = Path(files[0] if files else recording.name).name
                clock = start_time(name, read_metadata(file).tags)
        except OSError as error:
            raise PulseError(f"{source}: cannot be read: {error.strerror}") from error
        for warning in reader.warnings():
            logger.warning("%s", warning)
        # A triggered recording lacks its silences, so its times are not the clock's.
        is_whole = not reader.marks.starts
        self.journal.write(
            source,
            key,
            seconds=reader.frames / reader.rate,
            clock=clock.isoformat() if clock and is_whole else None,
            events=list(map(astuple, events)),
        )
        return True

    def write_tables(self, table: Path, recordings: Sequence[Recording]) -> int:
        """Returns the number of events."""
        texts = self.criteria.label, *(recording.name for recording in recordings)
        has_bom = not all(map(str.isascii, texts))
        count = self.journal.write_table(table, self._rows(recordings), has_bom=has_bom)
        self.journal.write_table(table.with_suffix(RAVEN_SUFFIX), self._raven(recordings), "\t")
        return count

    @cached_property
    def _method(self) -> str:
        """Not the threshold, so that trying another takes no second look at the audio."""
        with open_bytes(self.model_file) as model:
            return digest(__version__, checksum(model), self.criteria.gap)

    def _found(self, recording: Recording) -> tuple[list[Detection], float, str | None]:
        entry = self.journal.entry(recording.source)
        events = confident((Detection(*event) for event in entry["events"]), self.criteria)
        return events, entry["seconds"], entry["clock"]

    def _rows(self, recordings: Sequence[Recording]) -> Iterator[Row]:
        yield "file", *COLUMNS, "clock_time"
        label = as_text(self.criteria.label)
        for recording in recordings:
            events, _, clock = self._found(recording)
            for event in events:
                time = clock and datetime.fromisoformat(clock) + timedelta(seconds=event.start)
                text = time.isoformat(timespec="milliseconds") if time else ""
                yield recording.cell, *cells(event, label), text

    def _raven(self, recordings: Sequence[Recording]) -> Iterator[Row]:
        """Its times run on through the recordings, as when Raven opens them as one sequence."""
        yield *RAVEN_COLUMNS, "Begin Path", "File Offset (s)"
        number, before, label = 0, 0.0, as_text(printable(self.criteria.label))
        for recording in recordings:
            events, seconds, _ = self._found(recording)
            path = Path((files_read_by(recording.source) or [recording.name])[0]).absolute()
            for event in events:
                start, end, *rest = cells(event, label)
                times, number = (f"{before + time:.6f}" for time in (start, end)), number + 1
                yield number, "Spectrogram 1", 1, *times, *rest, path, f"{start:.6f}"
            before += seconds
