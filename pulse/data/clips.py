"""Stage 1: split the data directories of stage 0, and make six sets of clips from them."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pulse.config.settings import ClipSettings
from pulse.data.clip_io import ClipWriter, ExcerptReader
from pulse.data.cutting import cut_clips, join_pauses, lost_band_warning, without_long_pauses
from pulse.data.datadir import (
    MIX_LIST,
    PAUSES,
    SPLITS,
    Sets,
    Utterance,
    by_recording,
    is_datadir,
    read_datadir,
)
from pulse.data.mixing import Mixer, Mixture, read_mix_list, write_mix_list
from pulse.io.digests import digest

logger = logging.getLogger(__name__)


# Keep part of a set out of training: by speaker, by file, or by time where files are few.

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


# Stage 1: from the data directories of stage 0 to six sets of clips.

# More held-out audio would only slow validation down.
_MOST_HELD_OUT_CLIPS = 200
# Test audio is cut only as far as scoring needs.
_TEST_CLIP_FACTOR = 10


def make_clips(
    data: Path, out: Path, settings: ClipSettings, mix_first_noise: bool = False
) -> dict[str, Any]:
    """Write `{train,valid,test}_{noisy,noise}` below `out`; return digests and warnings.

    `mix_first_noise` swaps the two noises of a given training list, as the authors'
    supervised baseline does.
    """
    sets = {path.name: read_datadir(path) for path in sorted(data.iterdir()) if is_datadir(path)}
    if has_pauses := (data / "train_noise" / PAUSES).exists() and "train_noisy" in sets:
        seconds = settings.clip_samples / settings.sample_rate
        sets["train_noisy"] = without_long_pauses(sets["train_noisy"], sets["train_noise"], seconds)
    _add_held_out_sets(sets, settings)
    writers = {
        f"{split}_{kind}": ClipWriter(out / f"{split}_{kind}", settings.sample_rate)
        for split in SPLITS
        for kind in ("noisy", "noise")
    }
    with closing(ExcerptReader(settings.sample_rate, settings.channel)) as reader:
        warning = lost_band_warning(sets.get("train_noisy") or sets["train_clean"], reader)
        if warning:
            logger.warning("%s", warning)
        for index, split in enumerate(SPLITS):
            noisy, noise = writers[f"{split}_noisy"], writers[f"{split}_noise"]
            if f"{split}_noisy" in sets:
                length = settings.clip_samples * (_TEST_CLIP_FACTOR if split == "test" else 1)
                cut_clips(sets[f"{split}_noisy"], length, split == "train", reader, noisy)
                if has_pauses:
                    join_pauses(sets[f"{split}_noise"], settings.clip_samples, reader, noise)
                else:
                    cut_clips(sets[f"{split}_noise"], length, split == "train", reader, noise)
                continue
            mixer = Mixer(sets[f"{split}_clean"], sets[f"{split}_noise"], settings, reader)
            if (given := data / f"{split}_clean" / MIX_LIST).exists():
                mixtures = read_mix_list(given)
                if mix_first_noise and split == "train":
                    mixtures = {clip: _swapped(mixture) for clip, mixture in mixtures.items()}
            else:
                mixtures = mixer.draw(np.random.default_rng([settings.data_seed, index]))
            write_mix_list(noisy.folder / MIX_LIST, mixtures)
            mixer.render(mixtures, noisy, noise)
    digests = {name: writer.finish() for name, writer in writers.items()}
    return {"digests": digests, "warnings": [warning] if warning else []}


def _swapped(mixture: Mixture) -> Mixture:
    return replace(
        mixture,
        noise=mixture.other_noise,
        noise_start=mixture.other_start,
        other_noise=mixture.noise,
        other_start=mixture.noise_start,
    )


def _add_held_out_sets(sets: Sets, settings: ClipSettings) -> None:
    simulated = "train_noisy" not in sets
    signal = "clean" if simulated else "noisy"
    most = _MOST_HELD_OUT_CLIPS * settings.clip_samples / settings.sample_rate
    for split in ("valid", "test"):
        for kind in (signal, "noise"):
            if f"{split}_{kind}" in sets or (kind == "clean" and f"{split}_noisy" in sets):
                continue
            if split == "test" and not simulated:
                # Real recordings are scarce, and their test figures need no references.
                sets[f"test_{kind}"] = sets[f"valid_{kind}"]
                continue
            pool = sets[f"train_{kind}"]
            seconds = min(most, settings.holdout * sum(u.seconds for u in pool))
            sets[f"train_{kind}"], sets[f"{split}_{kind}"] = hold_out(
                pool, seconds, settings.data_seed
            )
