"""Play a clip faster or slower, so that pitch, formants and tempo move together."""

import numpy as np
import torch
from scipy.fft import next_fast_len

from pulse.config.settings import StftSettings
from pulse.dsp.quick_stft import quick_stft
from pulse.dsp.stft import istft


class Tape:
    """A clip as a loop, kept as its Fourier series so that any speed costs one transform."""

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
