"""Stage 1: split the data directories of stage 0, and plan six sets of clips from them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from pulse.config.settings import ClipSettings
from pulse.data.clip_io import ExcerptReader, PlannedClip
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
from pulse.data.mixing import Mixer, Mixture, read_mix_list
from pulse.data.subset import spread
from pulse.io.digests import digest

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
_SIGNALS = ("train_noisy", "train_clean", "test_noisy", "test_clean")


class ClipPlan:
    """The clips of `{train,valid,test}_{noisy,noise}`, the same in every job that writes some.

    `mix_first_noise` swaps the two noises of a given training list, as the authors'
    supervised baseline does.
    """

    def __init__(self, data: Path, settings: ClipSettings, mix_first_noise: bool = False) -> None:
        self.reader = ExcerptReader(settings.sample_rate, settings.channel)
        self.clips: dict[str, list[PlannedClip]] = {}
        self.mixtures: dict[str, dict[str, Mixture]] = {}
        #: How many clips a set would have had, where `max_clips` left some out.
        self.offered: dict[str, int] = {}
        self._data, self._settings, self._mix_first_noise = data, settings, mix_first_noise
        self._sets = sets = {
            p.name: read_datadir(p) for p in sorted(data.iterdir()) if is_datadir(p)
        }
        self._has_pauses = (data / "train_noise" / PAUSES).exists() and "train_noisy" in sets
        if self._has_pauses:
            seconds = settings.clip_samples / settings.sample_rate
            sets["train_noisy"] = without_long_pauses(
                sets["train_noisy"], sets["train_noise"], seconds
            )
        if "train_noise" in sets:
            _add_held_out_sets(sets, settings)
        with closing(self.reader):
            for split in SPLITS:
                if f"{split}_noisy" in sets:
                    self._cut(split)
                elif f"{split}_clean" in sets:
                    self._mix(split)

    def warnings(self) -> list[str]:
        signal = next(self._sets[name] for name in _SIGNALS if name in self._sets)
        return list(filter(None, [lost_band_warning(signal, self.reader)]))

    def _cut(self, split: str) -> None:
        length = self._settings.clip_samples * (_TEST_CLIP_FACTOR if split == "test" else 1)
        for name in (f"{split}_noisy", f"{split}_noise"):
            if self._has_pauses and name.endswith("noise"):
                self._add(
                    name, join_pauses(self._sets[name], self._settings.clip_samples, self.reader)
                )
            elif name in self._sets:
                self._add(name, cut_clips(self._sets[name], length, split == "train", self.reader))

    def _mix(self, split: str) -> None:
        noisy, noise, settings = f"{split}_noisy", f"{split}_noise", self._settings
        mixer = Mixer(self._sets[f"{split}_clean"], self._sets[noise], settings, self.reader)
        if (given := self._data / f"{split}_clean" / MIX_LIST).exists():
            mixtures = read_mix_list(given)
            if self._mix_first_noise and split == "train":
                mixtures = {clip: _swapped(mixture) for clip, mixture in mixtures.items()}
            self.clips[noisy], self.clips[noise] = mixer.clips(mixtures)
        else:
            mixtures = mixer.draw(np.random.default_rng([settings.data_seed, SPLITS.index(split)]))
            for name, clips in zip((noisy, noise), mixer.clips(mixtures), strict=True):
                self._add(name, clips)
        self.mixtures[noisy] = {clip.id: mixtures[clip.id] for clip in self.clips[noisy]}

    def _add(self, name: str, planned: Iterable[PlannedClip]) -> None:
        clips, most = list(planned), self._settings.max_clips * self._settings.clip_samples
        if 0 < most < (total := sum(clip.samples for clip in clips)) and not name.startswith(
            "test"
        ):
            self.offered[name] = len(clips)
            clips = [clips[n] for n in spread(len(clips), most / total, self._settings.data_seed)]
        self.clips[name] = clips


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
