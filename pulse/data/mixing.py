"""Simulate noisy clips from clean sounds and noise, as the paper does."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import partial
from pathlib import Path

import numpy as np

from pulse.audio.folders import safe_ids
from pulse.config.settings import ClipSettings
from pulse.data.clip_io import ExcerptReader, PlannedClip
from pulse.data.cutting import clip_id, sample_range
from pulse.data.datadir import MIX_LIST, Utterance
from pulse.errors import PulseError
from pulse.io.kaldi_tables import read_table, write_table

_DRAWS_FOR_SOUND, _GLANCE_SAMPLES = 100, 256


@dataclass(frozen=True)
class Mixture:
    """One line of a mixing list. Starts are seconds into the recording."""

    clean: str
    clean_start: float
    noise: str
    noise_start: float
    snr: float
    #: The clip of noise alone that goes with this mixture.
    other_noise: str
    other_start: float


def write_mix_list(path: Path, mixtures: dict[str, Mixture]) -> None:
    write_table(path, {clip: " ".join(map(str, astuple(m))) for clip, m in mixtures.items()})


def read_mix_list(path: Path) -> dict[str, Mixture]:
    mixtures, table = {}, read_table(path)
    for clip, value in table.items():
        try:
            clean, clean_start, noise, start, snr, other, other_start = value.split()
            mixtures[clip] = Mixture(
                clean,
                float(clean_start),
                noise,
                float(start),
                float(snr),
                other,
                float(other_start),
            )
        except ValueError as error:
            raise PulseError(
                f"{table.where(clip)}: write 'clip clean start noise start snr noise start'"
            ) from error
    return mixtures


def scale_to_snr(clean: np.ndarray, noise: np.ndarray, snr: float) -> np.ndarray:
    """The clean signal, scaled to lie `snr` dB above the noise, which keeps its level."""
    clean_power, noise_power = (np.square(x, dtype=np.float64).mean() for x in (clean, noise))
    return clean * float(np.sqrt(noise_power / clean_power * 10 ** (snr / 10)))


class Mixer:
    """Draws and plans the mixtures of one split."""

    def __init__(
        self,
        cleans: Sequence[Utterance],
        noises: Sequence[Utterance],
        settings: ClipSettings,
        reader: ExcerptReader,
    ) -> None:
        self.cleans = {utterance.id: utterance for utterance in cleans}
        self.noises = {utterance.id: utterance for utterance in noises}
        self.settings, self.reader = settings, reader

    def draw(self, rng: np.random.Generator) -> dict[str, Mixture]:
        """One mixture for each whole clip of each clean utterance, and at least one."""
        length, rate = self.settings.clip_samples, self.settings.sample_rate
        names, noises, mixtures = safe_ids(self.cleans), sorted(self.noises), {}

        def draw_noise() -> tuple[str, float]:
            for _ in range(_DRAWS_FOR_SOUND):
                noise = self.noises[noises[rng.integers(len(noises))]]
                start, stop = sample_range(noise, rate)
                start += int(rng.integers(max(0, stop - start - length) + 1))
                if self._has_sound(noise, start, stop):
                    return noise.id, start / rate
            raise PulseError(f"{noise.source}: the noise is almost all digital silence; trim it")

        for key, clean in sorted(self.cleans.items()):
            start, stop = sample_range(clean, rate)
            count = max(1, (stop - start) // length)
            for index in range(count):
                snr = round(rng.uniform(self.settings.snr_low, self.settings.snr_high), 3)
                mixtures[clip_id(names[key], index, count)] = Mixture(
                    key, (start + index * length) / rate, *draw_noise(), snr, *draw_noise()
                )
        return mixtures

    def clips(self, mixtures: dict[str, Mixture]) -> tuple[list[PlannedClip], list[PlannedClip]]:
        """The noisy clips, and those of noise alone."""
        noisy, noise, length = [], [], self.settings.clip_samples
        for clip, mixture in sorted(mixtures.items()):
            missing = [
                key for key in (mixture.noise, mixture.other_noise) if key not in self.noises
            ]
            for key in missing + [mixture.clean] * (mixture.clean not in self.cleans):
                raise PulseError(f"{MIX_LIST}: '{key}' is missing or unreadable; see stage 0's log")
            facts = {
                "snr": mixture.snr,
                "noise": self.noises[mixture.noise].speaker or mixture.noise,
            }
            noisy.append(PlannedClip(clip, length, partial(self._mixed, mixture), True, facts))
            noise.append(PlannedClip(clip, length, partial(self._other_noise, mixture)))
        return noisy, noise

    def _mixed(self, mixture: Mixture) -> list[np.ndarray]:
        clean = self._excerpt(self.cleans[mixture.clean], mixture.clean_start, repeat=False)
        if not clean.any():
            return [clean]  # Counted and listed as silence.
        added = self._excerpt(self.noises[mixture.noise], mixture.noise_start, repeat=True)
        clean = scale_to_snr(clean, added, mixture.snr)
        return [clean + added, clean]

    def _other_noise(self, mixture: Mixture) -> list[np.ndarray]:
        return [self._excerpt(self.noises[mixture.other_noise], mixture.other_start, repeat=True)]

    def _has_sound(self, noise: Utterance, start: int, stop: int) -> bool:
        """Every job makes every draw, and a glance settles nearly all of them."""
        glance = self.reader.read_native(noise.source, start, min(stop, start + _GLANCE_SAMPLES))[0]
        if len(glance) and glance.min() < glance.max():
            return True
        return bool(self._excerpt(noise, start / self.settings.sample_rate, repeat=True).any())

    def _excerpt(self, utterance: Utterance, seconds: float, repeat: bool) -> np.ndarray:
        length, rate = self.settings.clip_samples, self.settings.sample_rate
        start = round(seconds * rate)
        stop = max(start + 1, min(start + length, sample_range(utterance, rate)[1]))
        audio = self.reader.read(utterance.source, start, stop)
        audio = audio - audio.mean()
        return np.resize(audio, length) if repeat else np.pad(audio, (0, length - len(audio)))
