"""Masks that need no training: a high-pass filter, a Wiener filter and the ideal binary mask."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from pulse.config.settings import StftSettings
from pulse.dsp.stft import istft, stft

_FRAME_SECONDS = 0.064
# Infrasound still needs some bins, and ultrasound has short calls.
_SHORTEST_FRAME, _LONGEST_FRAME = 256, 4096
_PIECE_FRAMES = 1024
_FLOOR_QUANTILE, _OVERSUBTRACTION = 0.3, 1.5


def filter_stft(sample_rate: int) -> StftSettings:
    """The paper's STFT at 16 kHz. It depends on no model, so all models meet the same filters."""
    n_fft = 128 * round(_FRAME_SECONDS * sample_rate / 128)
    n_fft = min(max(n_fft, _SHORTEST_FRAME), _LONGEST_FRAME)
    return StftSettings(n_fft, n_fft // 4, "hamming")


def power(spectrum: np.ndarray) -> np.ndarray:
    return np.square(np.abs(spectrum), dtype=np.float64)


def high_pass(noisy: np.ndarray, sample_rate: int, edge_hz: float) -> np.ndarray:
    """Remove the bins whose centres lie below the edge."""
    settings = filter_stft(sample_rate)
    kept = np.fft.rfftfreq(settings.n_fft, 1 / sample_rate) >= edge_hz
    return noisy if kept.all() else _masked(lambda _: kept, settings, noisy)


def wiener(noisy: np.ndarray, sample_rate: int) -> np.ndarray:
    """Take each bin's 30th percentile over a piece as its noise floor."""
    return _masked(_wiener_gain, filter_stft(sample_rate), noisy)


def ideal_binary_mask(noisy: np.ndarray, clean: np.ndarray, sample_rate: int) -> np.ndarray:
    """Keep the bins in which the signal is stronger than the noise."""
    return _masked(lambda x, s: np.abs(s) > np.abs(x - s), filter_stft(sample_rate), noisy, clean)


def _wiener_gain(spectrum: np.ndarray) -> np.ndarray:
    noisy = power(spectrum)
    # Digital silence says nothing of the noise.
    sounding = noisy[noisy.any(1)]
    if not len(sounding):
        return np.ones(1, np.float32)
    # For Gaussian noise, the quantile q is -ln(1 - q) of the mean power.
    noise = np.quantile(sounding, _FLOOR_QUANTILE, axis=0) / -np.log(1 - _FLOOR_QUANTILE)
    smooth = _mean_of_three(_mean_of_three(noisy).T).T
    return np.maximum(1 - _OVERSUBTRACTION * noise / np.maximum(smooth, 1e-200), 0)


def _mean_of_three(rows: np.ndarray) -> np.ndarray:
    """Each row's mean with its neighbours, of which the first and last have one."""
    total = rows.copy()
    total[1:] += rows[:-1]
    total[:-1] += rows[1:]
    total[1:-1] /= 3
    total[[0, -1]] /= 2
    return total


def _masked(
    mask: Callable[..., np.ndarray], settings: StftSettings, *sounds: np.ndarray
) -> np.ndarray:
    """The first of `sounds`, under the mask of all their STFTs. Pieces bound the memory."""
    samples, hop = len(sounds[0]), settings.hop_length
    hops = -(-samples // hop)
    # Equal pieces, since a short last one would have a poor noise floor.
    bounds = hop * np.linspace(0, hops, 1 + -(-hops // _PIECE_FRAMES)).round().astype(int)
    margin, output = settings.n_fft + hop, np.empty(samples, np.float32)
    for start, stop in pairwise(bounds):
        first, last = max(0, start - margin), min(samples, stop + margin)
        spectra = [stft(sound[first:last], settings) for sound in sounds]
        gain = mask(*spectra).astype(np.float32)
        piece = istft(spectra[0] * gain, last - first, settings)
        output[start:stop] = piece[start - first : stop - first]
    return output
