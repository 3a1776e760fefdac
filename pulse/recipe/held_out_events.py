"""Stage 5 with labels: detect events in what training did not hear, and score them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pulse.audio.reader import read_audio
from pulse.data.datadir import is_datadir
from pulse.inference.detection import Detection, pace, with_confidence
from pulse.inference.events import event_finder, find_events
from pulse.inference.model import Model
from pulse.inference.streaming import Streamer
from pulse.io.kaldi_tables import read_table
from pulse.recipe.cut_stage import read_clips
from pulse.recipe.layout import data_of
from pulse.scoring.event_scores import Matching, Span, score_events, within
from pulse.scoring.judged import Judged, scenes

_LEARNT = (
    "On held-out stretches of the labelled recordings. They helped to choose the threshold of "
    "{:g} and the gap of {:.3g} s, so the figures are a little high."
)


@dataclass
class _Part:
    """Clips that follow one another in a recording."""

    start: float
    end: float
    sources: list[str]


def score_held_out(
    model: Model, clips: Path, events: Mapping[str, Sequence[Span]]
) -> dict[str, Any]:
    """The `scores`, and `scenes` whose sources lie below `clips`.

    There are none if the user gave the validation set: then all that is labelled was trained on.
    """
    is_given, judged = is_datadir(data_of(clips) / "valid_noisy"), []
    for recording, parts in ({} if is_given else _held_out_parts(clips, model.sample_rate)).items():
        if recording in events:
            judged += _judged(model, clips, recording, parts, events[recording])
    if not judged:
        return {"scores": None}
    slowness, threshold = pace(1 / model.bin_hz), model.criteria.threshold
    gap = event_finder(model, model.criteria).gap
    matching = Matching(
        0 if model.settings.net.single_calls else gap, slowness * Matching.collar, slowness
    )
    scores = score_events([part.stretch for part in judged], matching, threshold)
    if model.criteria.gap is not None:
        scores["scope"] = _LEARNT.format(threshold, gap)
    return {"scores": scores, "scenes": list(map(asdict, scenes(judged, matching, threshold)))}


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


def _judged(
    model: Model, clips: Path, recording: str, parts: Sequence[_Part], labels: Sequence[Span]
) -> list[Judged]:
    found = [_detect(model, part) for part in parts]
    if not model.settings.net.single_calls:
        # Their confidence depends on the rest of the recording.
        rated = iter(with_confidence([event for own in found for event in own]))
        found = [[next(rated) for _ in own] for own in found]
    return [
        Judged(
            recording,
            [Path(source).relative_to(clips).as_posix() for source in part.sources],
            part.start,
            within(labels, part.start, part.end),
            [
                (part.start + e.start, part.start + e.end, e.low_hz, e.high_hz, e.confidence)
                for e in own
            ],
        )
        for part, own in zip(parts, found, strict=True)
    ]


def _detect(model: Model, part: _Part) -> list[Detection]:
    audio = np.concatenate([read_audio(source)[0] for source in part.sources])
    return find_events(Streamer(model), model.criteria, lambda a, b: audio[a:b], model.sample_rate)
