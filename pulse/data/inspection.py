"""Open every recording of a set, measure it, and find what cannot be used."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pulse.audio.reader import AudioReader, open_audio
from pulse.data.datadir import Utterance, by_recording
from pulse.errors import PulseError

_TOLERANCE_SECONDS = 0.01
_BLOCK_FRAMES = 1 << 17


@dataclass
class Findings:
    usable: list[Utterance] = field(default_factory=list)
    #: One line for each recording that cannot be used.
    bad: list[str] = field(default_factory=list)
    #: Things that are used as far as they go.
    warnings: list[str] = field(default_factory=list)
    recordings: int = 0


def examine(utterances: Sequence[Utterance], only_segments: bool = False) -> Findings:
    """With `only_segments`, the rest of a segment's recording is not read."""
    findings = Findings()
    for group in by_recording(utterances).values():
        findings.recordings += 1
        segments = group if only_segments and all(u.end for u in group) else ()
        try:
            seconds = _measure(group[0].source, segments, findings.warnings)
            if reference := group[0].reference:
                clean_seconds = _measure(reference, segments, findings.warnings, may_be_silent=True)
                _check_reference(reference, clean_seconds, group[0].source, seconds)
        except PulseError as error:
            findings.bad.append(str(error))
            continue
        for utterance in group:
            if trimmed := _fit(utterance, seconds, findings.warnings):
                findings.usable.append(trimmed)
    return findings


def _measure(
    source: str, segments: Sequence[Utterance], warnings: list[str], may_be_silent: bool = False
) -> float:
    frames, low, high = 0, np.float32(np.inf), np.float32(-np.inf)
    with open_audio(source) as reader:
        for block in _blocks_of(segments, reader) if segments else reader.blocks():
            frames += len(block)
            low, high = np.minimum(low, block.min(0)), np.maximum(high, block.max(0))
        frames = reader.frames if segments else frames
    if not frames:
        raise PulseError(f"{source}: holds no samples; remove it or export it again")
    if np.all(low == high) and not (may_be_silent or segments):
        raise PulseError(f"{source}: digital silence, which teaches nothing; remove it")
    warnings += reader.warnings()
    return frames / reader.rate


def _blocks_of(segments: Sequence[Utterance], reader: AudioReader) -> Iterator[np.ndarray]:
    for segment in segments:
        stop = min(round(segment.stop * reader.rate), reader.frames)
        for start in range(round(segment.start * reader.rate), stop, _BLOCK_FRAMES):
            if len(block := reader.read(start, min(stop, start + _BLOCK_FRAMES))):
                yield block


def _check_reference(reference: str, clean_seconds: float, source: str, seconds: float) -> None:
    # Lossy codecs pad the end by a few tens of milliseconds.
    if abs(clean_seconds - seconds) > 0.1:
        raise PulseError(
            f"{reference}: lasts {clean_seconds:.2f} s, but {source} lasts {seconds:.2f} s; "
            "a reference must be the same stretch without the noise"
        )


def _fit(utterance: Utterance, seconds: float, warnings: list[str]) -> Utterance | None:
    where = f"{utterance.source}: ends at {seconds:.2f} s, and the segment {utterance.id}"
    if utterance.start >= seconds:
        warnings.append(f"{where} starts after that; it is left out")
        return None
    end = utterance.end
    if end is not None and end > seconds + _TOLERANCE_SECONDS:
        warnings.append(f"{where} runs on to {end:.2f} s; it is used as far as it goes")
    if end is not None or utterance.start or utterance.id != utterance.recording:
        end = min(end or seconds, seconds)
    return replace(utterance, end=end, recording_seconds=seconds)
