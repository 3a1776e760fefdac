"""Make clips from pauses, which are often too short to serve alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pulse.data.clip_writer import ClipWriter
from pulse.data.cutting import clip_id, clip_ranges, sample_range
from pulse.data.datadir import Utterance, by_recording
from pulse.data.excerpts import ExcerptReader
from pulse.io.folders import safe_ids

Range = tuple[int, int]
# As shares of a clip. A fade lasts about a quarter of a frame.
_FADE, _SHORTEST_CLIP = 1 / 256, 1 / 16


def pause_of(recording: Utterance, start: float, end: float) -> Utterance:
    name = f"{recording.recording}-{round(1e6 * start):012d}"
    return replace(recording, id=name, start=start, end=end, speaker=None, reference=None)


def join_pauses(
    pauses: Sequence[Utterance], length: int, reader: ExcerptReader, writer: ClipWriter
) -> None:
    """Fade neighbouring pauses into one another, for clips of at most `length` samples."""
    recordings = by_recording(pauses)
    names = safe_ids(recordings)
    groups = {key: list(_neighbours(own, length, reader.rate)) for key, own in recordings.items()}
    # Scraps are left out, unless there is nothing else.
    longest = max((_samples(group) for own in groups.values() for group in own), default=0)
    for key, own in groups.items():
        for index, group in enumerate(own):
            if _samples(group) >= min(_SHORTEST_CLIP * length, longest / 2):
                parts = [reader.read(recordings[key][0].source, *part) for part in group]
                writer.add(
                    clip_id(names[key], index, len(own)),
                    _faded(parts, round(_FADE * length)),
                    origin=f"{key} {group[0][0] / reader.rate} {group[-1][1] / reader.rate}",
                )


def _samples(ranges: Sequence[Range]) -> int:
    return sum(stop - start for start, stop in ranges)


def _neighbours(pauses: Sequence[Utterance], length: int, rate: int) -> Iterator[list[Range]]:
    """Noise changes with time, so a clip draws only on a stretch of twice its length."""
    group: list[Range] = []
    for pause in pauses:
        for part in clip_ranges(*sample_range(pause, rate), length, overlap=False):
            if group and (_samples([*group, part]) > length or part[1] - group[0][0] > 2 * length):
                yield group
                group = []
            group.append(part)
    if group:
        yield group


def _faded(parts: Sequence[np.ndarray], fade: int) -> np.ndarray:
    joined = parts[0]
    for part in parts[1:]:
        size = min(fade, len(part), len(joined))
        # Unrelated noises add in power.
        rise = np.sin(np.linspace(0, np.pi / 2, size))
        seam = joined[len(joined) - size :] * rise[::-1] + part[:size] * rise
        joined = np.concatenate([joined[: len(joined) - size], seam, part[size:]])
    return joined


def without_long_pauses(
    noisy: Sequence[Utterance], pauses: Sequence[Utterance], clip_seconds: float
) -> list[Utterance]:
    """Leave out the waits between sounds, from which training would draw empty targets."""
    recordings, margin = by_recording(pauses), clip_seconds / 2
    kept: list[Utterance] = []
    for utterance in noisy:
        start = utterance.start
        for pause in recordings.get(utterance.recording, []):
            first, last = max(pause.start, start) + margin, min(pause.stop, utterance.stop) - margin
            if last - first > margin:
                kept.append(
                    replace(utterance, id=f"{utterance.id}-{len(kept)}", start=start, end=first)
                )
                start = last
        is_whole = start == utterance.start
        name = f"{utterance.id}-{len(kept)}"
        kept.append(utterance if is_whole else replace(utterance, id=name, start=start))
    return kept
