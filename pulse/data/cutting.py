"""Cut recordings into clips, and join pauses that are too short to be clips alone."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from pulse.audio.folders import safe_ids
from pulse.data.clip_io import ExcerptReader, PlannedClip
from pulse.data.datadir import Utterance, by_recording

logger = logging.getLogger(__name__)


# Cut recordings into clips.

_SAMPLED_UTTERANCES = 48
_MUCH_OF_THE_SIGNAL = 0.2


def sample_range(utterance: Utterance, rate: int) -> tuple[int, int]:
    return round(utterance.start * rate), round(utterance.stop * rate)


def clip_id(name: str, index: int, count: int) -> str:
    # No safe id holds a plus, so a part cannot take the name of another recording.
    return name if count == 1 else f"{name}+{index:05d}"


def clip_ranges(start: int, stop: int, length: int, overlap: bool) -> Iterator[tuple[int, int]]:
    """Cover a stretch with the fewest clips of at most `length` samples.

    With `overlap` they are full length and share samples; without, they are shorter.
    """
    count = -(-(stop - start) // length)
    if overlap and count > 1:
        for first in np.linspace(start, stop - length, count).round().astype(int).tolist():
            yield first, first + length
    else:
        yield from pairwise(np.linspace(start, stop, count + 1).round().astype(int).tolist())


def cut_clips(
    utterances: Sequence[Utterance], length: int, overlap: bool, reader: ExcerptReader
) -> Iterator[PlannedClip]:
    names, rate = safe_ids(utterance.id for utterance in utterances), reader.rate
    for group in by_recording(utterances).values():
        for utterance in group:
            sources = list(filter(None, (utterance.source, utterance.reference)))
            ranges = list(clip_ranges(*sample_range(utterance, rate), length, overlap))
            for index, (start, stop) in enumerate(ranges):
                yield PlannedClip(
                    clip_id(names[utterance.id], index, len(ranges)),
                    stop - start,
                    partial(reader.read_alike, sources, start, stop),
                    bool(utterance.reference),
                    {"origin": f"{utterance.recording} {start / rate} {stop / rate}"},
                )


def lost_band_warning(utterances: Sequence[Utterance], reader: ExcerptReader) -> str | None:
    """Say so if much of what stands out from the background lies above the recipe's band."""
    shares, highest_rate = [], 0
    rng = np.random.default_rng(0)
    for index in sorted(rng.integers(len(utterances), size=_SAMPLED_UTTERANCES)):
        start, stop = sample_range(utterances[index], reader.rate)
        start += int(rng.integers(max(1, stop - start - 2 * reader.rate)))
        stop = min(stop, start + 2 * reader.rate)
        audio, rate = reader.read_native(utterances[index].source, start, stop)
        highest_rate = max(highest_rate, rate)
        shares.append(_share_above(audio, reader.rate / rate) if rate > reader.rate else (0, 0))
    # Each excerpt counts by how much stands out in it, so that pauses do not dilute the share.
    above, total = np.sum(shares, axis=0)
    if above <= _MUCH_OF_THE_SIGNAL * total:
        return None
    return (
        f"About {above / total:.0%} of the sound that stands out in the recordings lies above "
        f"{reader.rate / 2000:g} kHz, which the sample rate of {reader.rate} Hz discards. "
        f"If that is your signal, set 'sample_rate: {highest_rate}'."
    )


def _share_above(audio: np.ndarray, band: float) -> tuple[float, float]:
    frames = audio[: len(audio) // 512 * 512].reshape(-1, 512)
    if len(frames) < 8 or not frames.any():
        return 0.0, 0.0
    power = np.abs(np.fft.rfft(frames * np.hanning(512))) ** 2
    # Steady noise passes ten times its median in one frame of a thousand.
    standing_out = np.maximum(power - 10 * np.median(power, axis=0), 0).sum(0) / power.sum()
    return standing_out[round(band * len(standing_out)) :].sum(), standing_out.sum()


# Make clips from pauses, which are often too short to serve alone.

Range = tuple[int, int]
# As shares of a clip. A fade lasts about a quarter of a frame.
_FADE, _SHORTEST_CLIP = 1 / 256, 1 / 16


def pause_of(recording: Utterance, start: float, end: float) -> Utterance:
    name = f"{recording.recording}-{round(1e6 * start):012d}"
    return replace(recording, id=name, start=start, end=end, speaker=None, reference=None)


def join_pauses(
    pauses: Sequence[Utterance], length: int, reader: ExcerptReader
) -> Iterator[PlannedClip]:
    """Fade neighbouring pauses into one another, for clips of at most `length` samples."""

    def joined(source: str, group: list[Range]) -> list[np.ndarray]:
        return [_faded([reader.read(source, *part) for part in group], round(_FADE * length))]

    recordings = by_recording(pauses)
    names = safe_ids(recordings)
    groups = {key: list(_neighbours(own, length, reader.rate)) for key, own in recordings.items()}
    # Scraps are left out, unless there is nothing else.
    longest = max((_samples(group) for own in groups.values() for group in own), default=0)
    for key, own in groups.items():
        for index, group in enumerate(own):
            if _samples(group) >= min(_SHORTEST_CLIP * length, longest / 2):
                start, end = group[0][0] / reader.rate, group[-1][1] / reader.rate
                yield PlannedClip(
                    clip_id(names[key], index, len(own)),
                    _samples(group),
                    partial(joined, recordings[key][0].source, group),
                    facts={"origin": f"{key} {start} {end}"},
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
    # An offset would swell at each seam.
    offset = np.median(np.concatenate(parts))
    parts = [part - offset for part in parts]
    joined = parts[0]
    for part in parts[1:]:
        size = min(fade, len(part), len(joined))
        # Unrelated noises add in power.
        rise = np.sin(np.linspace(0, np.pi / 2, size))
        seam = joined[len(joined) - size :] * rise[::-1] + part[:size] * rise
        joined = np.concatenate([joined[: len(joined) - size], seam, part[size:]])
    return joined + offset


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
