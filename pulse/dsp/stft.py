"""The short-time Fourier transform that every stage shares."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pulse.config.settings import StftSettings


def window(settings: StftSettings) -> np.ndarray:
    """The periodic window, used for both analysis and synthesis."""
    cosine = np.cos(2 * np.pi * np.arange(settings.n_fft) / settings.n_fft)
    shapes = {
        "hamming": 0.54 - 0.46 * cosine,
        "hann": 0.5 - 0.5 * cosine,
        "sqrt_hann": np.sqrt(0.5 - 0.5 * cosine),
    }
    return shapes[settings.window].astype(np.float32)


def frame_count(samples: int, settings: StftSettings) -> int:
    """Frame t is centred on sample t * hop; the last lies at or past the end."""
    return 1 + -(-samples // settings.hop_length)


def stft(audio: np.ndarray, settings: StftSettings, quick: bool = False) -> np.ndarray:
    """(samples,) -> (frames, bins), complex64, with zeros beyond both ends.

    `quick` rounds differently, in a third of the time. Released weights depend on the other way.
    """
    half, hop = settings.n_fft // 2, settings.hop_length
    padded = np.pad(audio.astype(np.float32, copy=False), (half, half + -len(audio) % hop))
    frames = sliding_window_view(padded, settings.n_fft)[::hop]
    if quick:
        # numpy transforms in float32 only if it is asked to scale the result.
        return np.fft.rfft(frames * (settings.n_fft * window(settings)), norm="forward")
    return np.fft.rfft(frames * window(settings)).astype(np.complex64, copy=False)


def istft(spectrum: np.ndarray, samples: int, settings: StftSettings) -> np.ndarray:
    """(frames, bins) -> (samples,): the least-squares inverse of `stft`."""
    taper = window(settings)
    frames = np.fft.irfft(spectrum, settings.n_fft)
    frames *= taper
    kept = slice(settings.n_fft // 2, settings.n_fft // 2 + samples)
    envelope = _overlap_add(np.broadcast_to(taper**2, frames.shape), settings.hop_length)
    audio = _overlap_add(frames, settings.hop_length)[kept]
    audio /= envelope[kept]
    return audio


def _overlap_add(frames: np.ndarray, hop: int) -> np.ndarray:
    count, size = frames.shape
    rows = np.zeros((count + size // hop + 1, hop), np.float32)
    for shift, start in enumerate(range(0, size, hop)):
        part = frames[:, start : start + hop]
        rows[shift : shift + count, : part.shape[1]] += part
    return rows.reshape(-1)
