"""Power spectrograms of recordings at their own rates, for measuring them before any training."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pulse.io.audio import AudioReader
from pulse.io.channels import cancels, strong_channel, to_mono


def read_mono(reader: AudioReader, start: int, stop: int) -> np.ndarray:
    """With no offset and a peak of 1, so that no measure depends on the level."""
    samples = reader.read(start, stop)
    if not len(samples):
        return samples[:, 0]
    audio = to_mono(samples, strong_channel(samples) if cancels(samples) else None)
    audio = audio - np.median(audio[:: len(audio) // 1000 + 1])
    return audio / max(float(np.abs(audio).max()), 1e-30)


def power_frames(audio: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """(frames, bins) of whole frames that overlap by half. White noise gives its variance."""
    frames = sliding_window_view(audio, len(taper))[:: len(taper) // 2]
    # Or digital silence beside an offset would leak into the lowest bins, and seem to be noise.
    frames = frames - frames.mean(1, keepdims=True)
    spectra = np.fft.rfft(frames * (taper / np.linalg.norm(taper)).astype(np.float32))
    return spectra.real**2 + spectra.imag**2
