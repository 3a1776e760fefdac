"""TIMIT (LDC93S1), in any of its usual layouts, to be mixed with DEMAND.

The mixing can follow the lists of the authors' released code. A line of those holds a speech
path, a noise path, its start in seconds and an SNR in dB. A line for training adds a second
noise and start: that one is mixed, and the first stands alone.
"""

import logging
import re
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from pulse.audio.folders import walk
from pulse.audio.reader import open_audio
from pulse.config.scale import USUAL_SCALE
from pulse.config.settings import Settings
from pulse.corpora import demand
from pulse.corpora.download import existing_folder
from pulse.data.datadir import MIX_LIST, Sets, Utterance, scp_value
from pulse.data.mixing import Mixture, write_mix_list
from pulse.errors import PulseError
from pulse.io.digests import digest
from pulse.io.text import parse_number, read_lines

logger = logging.getLogger(__name__)
_FULL_SIZES = {"train": 4620, "test": 1680}
_VALIDATION_SIZES = {"paper": 601, "released": 402}
_SENTENCE = re.compile(r"(?:^|/)(train|test)/dr\d/(\w+)/(s[aix]\d+)\.wav(?:\.wav)?$")
_LIST_NAMES = {"train": ("train",), "valid": ("val", "dev"), "test": ("test",)}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--mix-lists", type=Path, help="timit: folder of the authors' mixing lists")


def data_sets(options: Namespace, settings: Settings) -> Sets:
    folder = existing_folder(options.speech, "TIMIT")
    if options.mix_lists:
        sets, mixtures = _follow_lists(options.mix_lists, folder, options)
        for name, listed in mixtures.items():
            write_mix_list(options.out / f"{name}_clean" / MIX_LIST, listed)
        return sets
    split, clips = settings.corpus.corpus_split, USUAL_SCALE.fit(settings).clips
    speech = timit_sets(folder, split, clips.clip_samples / clips.sample_rate)
    return speech | demand.demand_sets(demand.demand_folder(options), split)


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


def _follow_lists(
    lists: Path, timit: Path, options: Namespace
) -> tuple[Sets, dict[str, dict[str, Mixture]]]:
    """The sets that the lists use, and each split's mixtures."""
    speech = {u.id: u for part in timit_parts(timit).values() for u in part}
    noises = {u.id: u for u in demand.demand_recordings(demand.demand_folder(options))}
    sets: Sets = {}
    mixtures: dict[str, dict[str, Mixture]] = {}
    for split in _LIST_NAMES:
        path, mixtures[split] = _list_of(split, lists), {}
        for number, line in enumerate(read_lines(path), 1):
            if not line.strip():
                continue
            mixture = _parse(line, f"{path}:{number}")
            for key, known in (
                (mixture.clean, speech),
                (mixture.noise, noises),
                (mixture.other_noise, noises),
            ):
                if key not in known:
                    raise PulseError(
                        f"{path}:{number}: your corpus lacks {key}; complete it, or remove the line"
                    )
            mixtures[split][f"{mixture.clean}-{len(mixtures[split]):05d}"] = mixture
        if not (used := list(mixtures[split].values())):
            raise PulseError(f"{path}: lists no clips; is it the right file?")
        sets[f"{split}_clean"] = [speech[key] for key in {m.clean for m in used}]
        sets[f"{split}_noise"] = [
            noises[key] for key in {n for m in used for n in (m.noise, m.other_noise)}
        ]
    return sets, mixtures


def _list_of(split: str, folder: Path) -> Path:
    words = _LIST_NAMES[split]
    found = [path for path in walk(folder) if any(word in path.name.lower() for word in words)]
    # The authors keep their lists for VoiceBank in the same folder.
    found = [path for path in found if "timit" in path.name.lower()] or found
    if len(found) != 1:
        raise PulseError(
            f"{folder}: {len(found)} files have '{words[0]}' in their name; keep one list each "
            "for train, val and test"
        )
    return found[0]


def _parse(line: str, where: str) -> Mixture:
    fields = line.split()
    if len(fields) == 4:
        fields += fields[1:3]
    if len(fields) == 6 and (identity := identify(Path(fields[0]))):
        alone_start, snr, mixed_start = (parse_number(fields[index]) for index in (2, 3, 5))
        if snr is not None and alone_start is not None and mixed_start is not None:
            alone, mixed = (demand.recording_id(Path(fields[index])) for index in (1, 4))
            if min(alone_start, mixed_start) >= 0:
                return Mixture(identity[2], 0.0, mixed, mixed_start, snr, alone, alone_start)
    raise PulseError(
        f"{where}: write 'speech noise start SNR', and for training 'noise start' again"
    )
