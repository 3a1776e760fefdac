"""Enhance a file, keeping its length, sample rate, channels, level and metadata."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import astuple, dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import IO

import numpy as np

from pulse import __version__
from pulse.audio.metadata import Metadata, read_metadata
from pulse.audio.reader import AudioReader
from pulse.audio.sources import ByteRange, open_bytes
from pulse.audio.writer import Encoding, choose_encoding
from pulse.errors import PulseError
from pulse.inference.claims import scratch_for
from pulse.inference.detection import Criteria, write_events
from pulse.inference.events import confident, event_finder
from pulse.inference.harm import HarmWatch, Suspect, name_times
from pulse.inference.output_files import Job, OutputFile, checksum, job_of
from pulse.inference.outputs import Target
from pulse.inference.removed import Removed, RemovedFinder, most_prominent
from pulse.inference.sound_tables import Journal, Recording
from pulse.inference.streaming import Streamer
from pulse.io.digests import digest
from pulse.workers import Advance

logger = logging.getLogger(__name__)

_NOTES = ("Enhanced", "Noise that was removed")
# libsndfile's Vorbis encoder overflows its stack on long writes, and short ones need less memory.
_WRITE_FRAMES = 1 << 14


@dataclass(frozen=True)
class Outcome:
    #: The input's rate; 0 if an earlier run finished it.
    rate: int = 0
    #: A wanted sound may have been removed.
    is_flagged: bool = False


class _WouldClip(Exception):
    def __init__(self, peak: float) -> None:
        self.peak = peak


@dataclass(frozen=True)
class _Work:
    reader: AudioReader
    metadata: Metadata
    target: Target
    #: The job of each of the target's audio outputs.
    jobs: list[Job]
    scratches: list[IO[bytes]]
    suspects: list[Suspect] = field(default_factory=list)


@dataclass(frozen=True)
class FileEnhancer:
    streamer: Streamer
    model_file: Path
    #: The form in which detected events are written, if they are wanted.
    labels: str | None = None
    criteria: Criteria = field(default_factory=Criteria)
    #: Where the removed sounds are noted, if they are wanted.
    journal: Journal | None = None

    def __call__(self, target: Target, advance: Advance) -> Outcome:
        try:
            with open_bytes(target.source) as file, ExitStack() as stack:
                if self._is_finished(target, jobs := self._jobs(file, target)):
                    return Outcome()
                reader = stack.enter_context(closing(AudioReader(str(target.source), file)))
                scratches = [stack.enter_context(scratch_for(path)) for path in target.audio]
                # Another run may have had them.
                if self._is_finished(target, jobs):
                    return Outcome()
                work = _Work(reader, read_metadata(file), target, jobs, scratches)
                self._enhance(work, advance)
        except BrokenPipeError:
            raise
        except OSError as error:
            raise PulseError(f"{target.output}: cannot be written: {error.strerror}") from error
        for warning in reader.warnings():
            logger.warning("%s", warning)
        if work.suspects:
            warn_of_harm(target.source, work.suspects)
        return Outcome(reader.rate, bool(work.suspects))

    @cached_property
    def method(self) -> str:
        """A digest of all but the input that bears on an output."""
        # A later option counts only if it is set, so that earlier outputs stay up to date.
        unset = ["link_channels"] * (self.streamer.link_channels is None)
        ignored = ("model", "piece_seconds", *unset)
        names = [f.name for f in fields(self.streamer) if f.name not in ignored]
        options = [getattr(self.streamer, name) for name in names]
        labels = self.labels and (self.labels, (self.criteria.threshold, self.criteria.gap))
        with open_bytes(self.model_file) as model:
            return digest(__version__, checksum(model), options, labels)

    def _jobs(self, source: ByteRange, target: Target) -> list[Job]:
        try:
            content = source.size, checksum(source)
        except OSError as error:
            raise PulseError(f"{target.source}: cannot be read: {error.strerror}") from error
        return [Job(digest(content, note), self.method) for note in _NOTES[: len(target.audio)]]

    def _is_finished(self, target: Target, jobs: list[Job]) -> bool:
        has_labels = target.labels is None or target.labels.exists()
        if self.journal and not self.journal.read(target.source, digest(jobs[0])):
            return False
        return target.resumes and has_labels and [job_of(Path(p)) for p in target.audio] == jobs

    def _enhance(self, work: _Work, advance: Advance) -> None:
        reader = work.reader
        values = reader.frames * reader.channels
        encodings = [choose_encoding(path, reader.subtype, values) for path in work.target.audio]
        try:
            self._write(work, encodings, 1.0, advance)
        except _WouldClip as clipping:
            # Rare, so a second pass costs less than always going through float samples.
            floats = [choose_encoding(path, "FLOAT", values) for path in work.target.audio]
            if not any(encoding.clips for encoding in floats):
                encodings, gain, cure = floats, 1.0, "written with float samples"
            else:
                gain = 0.999 / clipping.peak
                cure = f"lowered by {-20 * np.log10(gain):.2f} dB"
            logger.warning("%s: would clip, so it is %s", work.target.output, cure)
            self._write(work, encodings, gain, lambda _: None)

    def _write(
        self,
        work: _Work,
        encodings: list[Encoding],
        gain: float,
        advance: Advance,
    ) -> None:
        reader, target, model = work.reader, work.target, self.streamer.model
        finder = event_finder(model, self.criteria)
        removed = RemovedFinder(model.frame_seconds, model.bin_hz)
        peak, watch = 0.0, HarmWatch(model.frame_seconds)
        with ExitStack() as stack:
            files, start = [], 0
            for path, scratch, encoding, note, job in zip(
                target.audio, work.scratches, encodings, _NOTES, work.jobs, strict=False
            ):
                form = reader.rate, reader.channels, encoding
                file = OutputFile(path, scratch, form, work.metadata, note, job)
                files.append(stack.enter_context(closing(file)))
            for piece in self.streamer.pieces(reader.read, reader.rate, checks=True):
                watch.add(piece.harm)
                for first in range(0, len(piece.noisy), _WRITE_FRAMES):
                    block = slice(first, first + _WRITE_FRAMES)
                    noisy, enhanced = piece.noisy[block], piece.enhanced[block]
                    parts = gain * enhanced, gain * (noisy - enhanced)
                    marks = reader.marks.within(start, start := start + len(noisy))
                    for file, encoding, samples in zip(files, encodings, parts, strict=False):
                        if encoding.clips:
                            peak = max(peak, float(np.abs(samples).max()))
                        for mark in marks:
                            samples[mark] = noisy[mark]
                        file.write(samples)
                if self.labels:
                    finder.add(piece.event_scores, piece.spectra)
                if self.journal:
                    removed.add(list(map(self.streamer.gains, piece.scores)), piece.spectra)
                advance(len(piece.noisy) / reader.frames)
            if peak > 1:
                raise _WouldClip(peak)
            work.suspects.extend(watch.suspects())
            for file in files:
                file.finish()
            # Before the audio takes its name, which marks the whole target as finished.
            seconds, name = reader.frames / reader.rate, Path(target.output).name
            if self.labels and target.labels:
                events = confident(finder.events(seconds), self.criteria)
                write_events(target.labels, self.labels, events, name, self.criteria.label)
            if self.journal:
                key, sounds = digest(work.jobs[0]), list(map(astuple, removed.sounds(seconds)))
                self.journal.write(target.source, key, seconds=seconds, removed=sounds)
            for file in reversed(files):
                file.deliver()


def warn_of_harm(source: Path | str, suspects: list[Suspect]) -> None:
    times = name_times(suspects)
    logger.warning("%s: removed a sound unlike the model's noise at %s", source, times)


def write_removed(journal: Journal, table: Path, sources: Sequence[Path | str]) -> int:
    """One ranked list for all the recordings. Returns its length."""
    names = [Recording(str(source), source).cell for source in sources]
    seconds = sum(journal.entry(source)["seconds"] for source in sources)
    found = (
        (name, Removed(*sound))
        for name, source in zip(names, sources, strict=True)
        for sound in journal.entry(source)["removed"]
    )
    rows = [(name, *astuple(sound)) for name, sound in most_prominent(found, seconds)]
    header = "file", *(key.name for key in fields(Removed))
    return journal.write_table(table, [header, *rows], has_bom=not all(map(str.isascii, names)))
