"""TIMIT (LDC93S1), in any of its usual layouts."""

import logging
import re
from dataclasses import replace
from pathlib import Path

from pulse.data.clips import Sets
from pulse.data.datadir import Utterance, scp_value
from pulse.errors import PulseError
from pulse.io.audio import open_audio
from pulse.io.digests import digest
from pulse.io.folders import walk

logger = logging.getLogger(__name__)
_FULL_SIZES = {"train": 4620, "test": 1680}
_VALIDATION_SIZES = {"paper": 601, "released": 402}
_SENTENCE = re.compile(r"(?:^|/)(train|test)/dr\d/(\w+)/(s[aix]\d+)\.wav(?:\.wav)?$")


def identify(path: Path) -> tuple[str, str, str] | None:
    """The part, the speaker and the utterance's id; None for any other file."""
    match = _SENTENCE.search(path.as_posix().lower())
    return match and (match[1], match[2], f"{match[2]}-{match[3]}")


def timit_parts(folder: Path) -> dict[str, list[Utterance]]:
    parts: dict[str, dict[str, Utterance]] = {"train": {}, "test": {}}
    for path in walk(folder):
        if identity := identify(path):
            part, speaker, key = identity
            # Some copies have each file twice, as SA1.WAV and SA1.WAV.wav.
            parts[part].setdefault(key, Utterance(key, key, scp_value(path), speaker=speaker))
    if len(parts["train"]) < 2 or not parts["test"]:
        raise PulseError(
            f"{folder}: has no files such as TRAIN/DR1/FCJF0/SA1.WAV and TEST/DR1/FAKS0/SA1.WAV; "
            "set TIMIT to the folder above TRAIN and TEST"
        )
    if (sizes := {part: len(found) for part, found in parts.items()}) != _FULL_SIZES:
        logger.warning(
            "%s: a partial copy, with %d of 4620 training and %d of 1680 test files; "
            "the split is scaled to it",
            *(folder, *sizes.values()),
        )
    return {part: list(found.values()) for part, found in parts.items()}


def timit_sets(folder: Path, split: str, clip_seconds: float) -> Sets:
    """One clip from the start of each sentence. Validation takes whole speakers, bar one."""
    parts = timit_parts(folder)
    pool = sorted(parts["train"], key=lambda u: (digest(u.speaker), u.id))
    count = max(1, round(len(pool) * _VALIDATION_SIZES[split] / _FULL_SIZES["train"]))
    sets = {"valid_clean": pool[:count], "train_clean": pool[count:], "test_clean": parts["test"]}
    return {name: [_first(u, clip_seconds) for u in members] for name, members in sets.items()}


def _first(utterance: Utterance, seconds: float) -> Utterance:
    try:
        with open_audio(utterance.source) as reader:
            return replace(utterance, end=min(seconds, reader.frames / reader.rate) or None)
    except PulseError:
        return utterance  # Validation reports it.
