"""Keep part of a set out of training: by speaker, by file, or by time where files are few."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from pulse.data.datadir import Utterance, by_recording
from pulse.io.digests import digest

_ENOUGH_GROUPS = 10
Split = tuple[list[Utterance], list[Utterance]]


def hold_out(utterances: Sequence[Utterance], seconds: float, seed: int) -> Split:
    """Return what is kept for training, and about `seconds` that are held out."""
    by_speaker = defaultdict(list)
    for utterance in utterances:
        has_speaker = utterance.speaker not in (None, utterance.id)
        by_speaker[str(utterance.speaker if has_speaker else utterance.recording)].append(utterance)
    for groups in (by_speaker, by_recording(utterances)):
        if len(groups) >= _ENOUGH_GROUPS and (split := _whole_groups(groups, seconds, seed)):
            return split
    return _tails(utterances, seconds, seed)


def _duration(utterances: Sequence[Utterance]) -> float:
    return sum(utterance.seconds for utterance in utterances)


def _whole_groups(groups: dict[str, list[Utterance]], seconds: float, seed: int) -> Split | None:
    kept: list[Utterance] = []
    held: list[Utterance] = []
    taken = 0.0
    for name in sorted(groups, key=lambda name: digest(seed, name)):
        if taken < seconds and taken + _duration(groups[name]) <= 2 * seconds:
            held += groups[name]
            taken += _duration(groups[name])
        else:
            kept += groups[name]
    return (kept, held) if taken >= seconds / 2 else None


def _tails(utterances: Sequence[Utterance], seconds: float, seed: int) -> Split:
    """Hold out the ends of recordings: a quarter at most of each, and no slivers."""
    share = seconds / _duration(utterances)
    kept: list[Utterance] = []
    held: list[Utterance] = []
    recordings = by_recording(utterances)
    for name in sorted(recordings, key=lambda name: digest(seed, name)):
        length = _duration(recordings[name])
        wanted = max(share * length, min(length / 4, 3.0)) if seconds > 0 else 0.0
        seconds -= wanted
        for utterance in reversed(recordings[name]):
            if wanted <= 1e-6:
                kept.append(utterance)
            elif wanted >= 0.8 * utterance.seconds:
                held.append(utterance)
            else:
                cut = round(utterance.stop - wanted, 6)
                kept.append(replace(utterance, end=cut))
                held.append(replace(utterance, id=f"{utterance.id}-end", start=cut))
            wanted -= utterance.seconds
    return kept, held
