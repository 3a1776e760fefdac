"""Stage 5 with labels: detect events in what training did not hear, and score them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pulse.audio.reader import read_audio
from pulse.data.datadir import is_datadir
from pulse.inference.detection import Criteria, Detection, EventDetector, pace, with_confidence
from pulse.inference.model import Model
from pulse.inference.streaming import Streamer
from pulse.io.kaldi_tables import read_table
from pulse.recipe.layout import data_of
from pulse.recipe.stages import read_clips
from pulse.scoring.event_scores import Matching, Span, Stretch, score_events


@dataclass
class _Part:
    """Clips that follow one another in a recording."""

    start: float
    end: float
    sources: list[str]


def score_held_out(
    model: Model, clips: Path, events: Mapping[str, Sequence[Span]]
) -> dict[str, Any] | None:
    """None if the user gave the validation set, since then all that is labelled was trained on."""
    if is_datadir(data_of(clips) / "valid_noisy"):
        return None
    stretches: list[Stretch] = []
    for recording, parts in _held_out_parts(clips, model.sample_rate).items():
        if recording in events:
            stretches += _stretches(model, parts, events[recording])
    slowness = pace(model.stft.n_fft / model.sample_rate)
    matching = Matching(_detector(model).gap, slowness * Matching.collar, slowness)
    return score_events(stretches, matching, Criteria.threshold) if stretches else None


def _held_out_parts(clips: Path, rate: int) -> dict[str, list[_Part]]:
    found = []
    for name in ("valid_noisy", "valid_noise"):
        if is_datadir(data_of(clips) / name):
            continue
        origins = read_table(clips / name / "utt2origin", [])
        for clip in read_clips(clips / name):
            recording, start, end = origins[clip.id].rsplit(maxsplit=2)
            found.append((recording, float(start), float(end), clip.source))
    parts: dict[str, list[_Part]] = defaultdict(list)
    for recording, first, last, source in sorted(found):
        own = parts[recording]
        if not own or abs(first - own[-1].end) > 2 / rate:
            own.append(_Part(first, last, []))
        own[-1].end = last
        own[-1].sources.append(source)
    return parts


def _stretches(model: Model, parts: Sequence[_Part], labels: Sequence[Span]) -> list[Stretch]:
    found = [_detect(model, part) for part in parts]
    rated = iter(with_confidence([event for own in found for event in own]))
    return [
        (
            [
                (max(start, part.start) - part.start, min(end, part.end) - part.start)
                for start, end in labels
                if start < part.end and end > part.start
            ],
            [(event.start, event.end, next(rated).confidence) for event in own],
        )
        for part, own in zip(parts, found, strict=True)
    ]


def _detect(model: Model, part: _Part) -> list[Detection]:
    audio, detector = np.concatenate([read_audio(s)[0] for s in part.sources]), _detector(model)
    for piece in Streamer(model).pieces(lambda start, stop: audio[start:stop], model.sample_rate):
        detector.add(piece.scores, piece.spectra)
    return detector.finish(len(audio) / model.sample_rate)


def _detector(model: Model) -> EventDetector:
    rate = model.sample_rate
    return EventDetector(model.stft.hop_length / rate, rate / model.stft.n_fft)
