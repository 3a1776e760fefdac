"""Mix a target with randomly altered noise in the STFT domain, and change a clip's speed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from scipy.fft import next_fast_len
from scipy.ndimage import uniform_filter

from pulse.config.settings import StftSettings
from pulse.config.tuning import TUNING
from pulse.data.sampling import mean_power, random_frames, unit_power
from pulse.dsp.quick_stft import quick_stft
from pulse.dsp.stft import istft


@dataclass
class Mix:
    """An example in the making. An augmentation is a function that changes it in place.

    The spectra are complex64, (frames, bins), and may be shared: replace them, never write to them.
    """

    target: np.ndarray
    noise: np.ndarray
    #: The length that `cut_excerpts` gives both.
    frames: int
    #: The only source of randomness, so that a run resumes exactly.
    rng: np.random.Generator
    #: A target with less power is a remnant of noise, and is not raised to unit power.
    least_power: float = 0.0
    snr: float = 0.0


def cut_excerpts(mix: Mix) -> None:
    mix.target = mix.target[random_frames(len(mix.target), mix.frames, mix.rng)]
    mix.noise = mix.noise[random_frames(len(mix.noise), mix.frames, mix.rng)]


def reverse_noise(mix: Mix) -> None:
    if mix.rng.random() < TUNING.reversed_share:
        mix.noise = mix.noise[::-1]


def draw_snr(mix: Mix) -> None:
    if mix.rng.random() < TUNING.nearly_clean_share:
        mix.snr = mix.rng.uniform(TUNING.nearly_clean_snr_low, TUNING.nearly_clean_snr_high)
    else:
        mix.snr = mix.rng.uniform(TUNING.snr_low, TUNING.snr_high)


def drop_target(mix: Mix) -> None:
    if mix.rng.random() < TUNING.noise_alone_share:
        mix.target, mix.snr = 0 * mix.target, 0.0


def equalise_noise(mix: Mix) -> None:
    mix.noise = equalised(mix.noise, TUNING.equaliser_db, TUNING.equaliser_terms, mix.rng)


def set_levels(mix: Mix) -> None:
    """The target gets unit power, and the noise lies `snr` dB below that."""
    mix.target = mix.target * max(mean_power(mix.target), mix.least_power, 1e-30) ** -0.5
    mix.noise = unit_power(mix.noise) * 10 ** (-mix.snr / 20)


_REMIX: tuple[Callable[[Mix], None], ...] = (
    cut_excerpts,
    reverse_noise,
    draw_snr,
    drop_target,
    equalise_noise,
    set_levels,
)


def remix(mix: Mix) -> tuple[np.ndarray, np.ndarray]:
    """The target and the noise to add to it. The default has a longer list of its own."""
    for augment in _REMIX:
        augment(mix)
    return mix.target, mix.noise


def background(spectrum: np.ndarray) -> np.ndarray:
    """Lower what stands out in a part of the band to its surroundings. Gusts and clicks stay."""
    power = np.square(np.abs(spectrum))
    ratio = power / (np.median(power[::3], 0) + 1e-30)
    ratio /= np.maximum(1, np.median(ratio[:, ::4], 1, keepdims=True))
    # Smoothed, so that steady noise seldom stands out by chance.
    ratio = uniform_filter(ratio.clip(max=1e6), 3)
    return spectrum / np.sqrt(np.where(ratio > TUNING.prominent_ratio, ratio, 1))


def equalised(spectrum: np.ndarray, db: float, terms: int, rng: np.random.Generator) -> np.ndarray:
    """Through a random `smooth_curve`, scaled by up to `db`."""
    gains = 10 ** (smooth_curve(spectrum.shape[1], terms, rng) * db * rng.random() / 20)
    return spectrum * gains.astype(np.float32)


def smooth_curve(bins: int, terms: int, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(size=terms) @ _cosines(bins, terms)


@cache
def _cosines(bins: int, count: int) -> np.ndarray:
    """Smooth curves over log frequency, (terms, bins)."""
    axis = np.log1p(np.linspace(0, 64, bins)) / math.log1p(64)
    terms = np.arange(1, count + 1)[:, None]
    return np.cos(np.pi * terms * axis) / np.sqrt(terms)


class Loop:
    """A clip for speed perturbation, kept as its Fourier series: a speed costs one transform."""

    def __init__(self, spectrum: np.ndarray, stft: StftSettings) -> None:
        audio = istft(spectrum, max(1, len(spectrum) - 1) * stft.hop_length, stft)
        self._stft, self._samples = stft, _quick_length(len(audio))
        self._series = torch.fft.rfft(torch.from_numpy(audio), self._samples)

    def play(self, frames: int, speed: float, rng: np.random.Generator) -> np.ndarray:
        """The STFT, (frames, bins), from a random sample on, at the recorded level."""
        samples = _quick_length(round(self._samples / speed))
        audio = torch.fft.irfft(self._series, samples).numpy() * (samples / self._samples)
        wanted = (frames - 1) * self._stft.hop_length
        loop = np.resize(np.roll(audio, -int(rng.integers(samples))), wanted)
        return quick_stft(loop, self._stft)


def _quick_length(samples: int) -> int:
    # Few distinct lengths, since each needs a plan of its own.
    step = 1 << max(1, samples.bit_length() - 6)
    return int(next_fast_len(-(-samples // step), real=True)) * step
