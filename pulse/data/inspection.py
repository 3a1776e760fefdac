"""Open every recording of a set, measure it, and find what cannot be used."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pulse.audio.reader import open_audio
from pulse.data.datadir import Utterance, by_recording
from pulse.errors import PulseError

_TOLERANCE_SECONDS = 0.01


@dataclass
class Findings:
    usable: list[Utterance] = field(default_factory=list)
    #: One line for each recording that cannot be used.
    bad: list[str] = field(default_factory=list)
    #: Things that are used as far as they go.
    warnings: list[str] = field(default_factory=list)
    recordings: int = 0


def examine(utterances: Sequence[Utterance]) -> Findings:
    findings = Findings()
    for group in by_recording(utterances).values():
        findings.recordings += 1
        try:
            seconds = _measure(group[0].source, findings.warnings)
            if reference := group[0].reference:
                _check_reference(reference, group[0].source, seconds, findings.warnings)
        except PulseError as error:
            findings.bad.append(str(error))
            continue
        for utterance in group:
            if trimmed := _fit(utterance, seconds, findings.warnings):
                findings.usable.append(trimmed)
    return findings


def _measure(source: str, warnings: list[str], may_be_silent: bool = False) -> float:
    frames, low, high = 0, np.float32(np.inf), np.float32(-np.inf)
    with open_audio(source) as reader:
        for block in reader.blocks():
            frames += len(block)
            low, high = np.minimum(low, block.min(0)), np.maximum(high, block.max(0))
    if not frames:
        raise PulseError(f"{source}: holds no samples; remove it or export it again")
    if np.all(low == high) and not may_be_silent:
        raise PulseError(f"{source}: digital silence, which teaches nothing; remove it")
    warnings += reader.warnings()
    return frames / reader.rate


def _check_reference(reference: str, source: str, seconds: float, warnings: list[str]) -> None:
    clean_seconds = _measure(reference, warnings, may_be_silent=True)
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
