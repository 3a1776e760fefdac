"""`pulse.dsp.stft.stft`, in torch, whose rounding the examples of released weights had."""

from functools import cache

import numpy as np
import torch

from pulse.config.settings import StftSettings
from pulse.dsp.stft import window


def quick_stft(audio: np.ndarray, stft: StftSettings) -> np.ndarray:
    half, hop = stft.n_fft // 2, stft.hop_length
    padded = torch.from_numpy(np.pad(audio, (half, half + -len(audio) % hop))).float()
    return torch.fft.rfft(padded.unfold(0, stft.n_fft, hop) * _window(stft)).numpy()


@cache
def _window(stft: StftSettings) -> torch.Tensor:
    return torch.from_numpy(window(stft))
