"""Take a seeded sample of a corpus that is larger than training can use."""

import math
import os
import random
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate, pairwise

import soundfile

from pulse.audio.reader import open_audio
from pulse.audio.sources import files_read_by
from pulse.data.datadir import Utterance
from pulse.errors import PulseError

# A recording that must be decoded whole, such as AAC or a pipe, costs as much for a second as for
# an hour. So few of them are opened: these many to learn their bit rate, and these to be sampled.
_PROBED, _DECODED = 3, 16


def spread(count: int, share: float, seed: int) -> list[int]:
    """That share of `range(count)`: one number drawn from each of equal runs.

    A fixed step would fall in with a recorder's schedule, and could miss every dawn.
    """
    runs, rng = min(count, max(1, round(share * count))), random.Random(seed)
    edges = (run * count // runs for run in range(runs + 1))
    return [first + int(rng.random() * (stop - first)) for first, stop in pairwise(edges)]


class Listing:
    """A set's utterances and their likely lengths, known without decoding them."""

    def __init__(self, utterances: Sequence[Utterance], tags: Mapping[str, str]) -> None:
        self.utterances, self._tags = utterances, tags
        lengths = {u.source: _stated_seconds(u.source) for u in utterances if u.end is None}
        self._decoded = {source for source, seconds in lengths.items() if not seconds}
        lengths |= _guessed_seconds(sorted(self._decoded))
        self._seconds = {u.id: max(0.0, (u.end or lengths[u.source]) - u.start) for u in utterances}
        self.seconds = sum(self._seconds.values())

    def sample(self, seconds: float, piece_seconds: float, seed: int) -> list[Utterance]:
        """About `seconds`, in pieces spread over files and times. Rare tags are taken whole."""

        def pieces_in(u: Utterance) -> int:
            longest = max(piece_seconds, (u.source in self._decoded) * seconds / _DECODED)
            return max(1, math.ceil(self._seconds[u.id] / longest))

        groups = defaultdict(list)
        for utterance in self.utterances:
            groups[self._tags.get(utterance.recording)].append(utterance)
        taken, left = [], seconds
        for index, group in enumerate(sorted(groups.values(), key=self._total)):
            share = min(1.0, left / (len(groups) - index) / max(self._total(group), 1e-9))
            taken += group if share == 1 else _pieces(group, pieces_in, share, seed)
            left -= share * self._total(group)
        return sorted(taken, key=lambda u: u.id)

    def _total(self, utterances: Sequence[Utterance]) -> float:
        return sum(self._seconds[u.id] for u in utterances)


def _pieces(
    utterances: Sequence[Utterance], pieces_in: Callable[[Utterance], int], share: float, seed: int
) -> list[Utterance]:
    firsts = [0, *accumulate(map(pieces_in, utterances))]
    chosen = defaultdict(list)
    for number in spread(firsts[-1], share, seed):
        place = bisect_right(firsts, number) - 1
        chosen[utterances[place]].append(number - firsts[place])
    taken = []
    for u, numbers in chosen.items():
        # One that cannot be read is taken whole, for stage 0 to report.
        if (count := pieces_in(u)) == 1 or (stop := u.end or _true_seconds(u.source)) <= u.start:
            taken.append(u)
            continue
        speaker = None if u.speaker == u.id else u.speaker
        for n in numbers:
            start, end = (round(u.start + (stop - u.start) * k / count, 6) for k in (n, n + 1))
            taken.append(replace(u, id=f"{u.id}-{n:06d}", start=start, end=end, speaker=speaker))
    return taken


def _stated_seconds(source: str) -> float:
    """By the header; 0 if libsndfile cannot read it, or it is plainly wrong."""
    with suppress(soundfile.SoundFileError, OSError, ValueError):
        if os.path.isfile(source):
            with soundfile.SoundFile(source if os.name == "nt" else os.fsencode(source)) as file:
                seconds = file.frames / file.samplerate
            return seconds if seconds < os.path.getsize(source) else 0.0
    return 0.0


def _true_seconds(source: str) -> float:
    with suppress(PulseError), open_audio(source) as reader:
        return reader.frames / reader.rate
    return 0.0


def _guessed_seconds(sources: Sequence[str]) -> dict[str, float]:
    """From the files' sizes, and the bit rate of a few of each kind."""
    kinds: dict[str, dict[str, int]] = defaultdict(dict)
    for source in sources:
        files = files_read_by(source)
        kind = "".join(os.path.splitext(file)[1] for file in files)
        kinds[kind][source] = sum(map(os.path.getsize, files)) or 1
    guesses: dict[str, float] = {}
    for sizes in kinds.values():
        probed = {s: _true_seconds(s) for s in list(sizes)[:: -(-len(sizes) // _PROBED)]}
        per_byte = sum(probed.values()) / (sum(sizes[s] for s in probed if probed[s]) or 1)
        guesses |= {source: per_byte * size for source, size in sizes.items()} | probed
    return guesses
