"""Notice a signal that is out of step with another, which ruins every measure of the waveform."""

import numpy as np

_LONGEST_DELAY_SECONDS, _SEARCHED_SECONDS = 2, 30
_LEAST_CORRELATION = 0.3


def delay(audio: np.ndarray, original: np.ndarray, rate: int) -> int | None:
    """By how many samples `audio` lags. None if the two are too unlike to tell."""
    size = min(len(audio), _SEARCHED_SECONDS * rate)
    if not size:
        return None
    start = int(np.clip(np.abs(original).argmax() - size // 2, 0, len(audio) - size))
    first, second = (x[start : start + size].astype(np.float64) for x in (audio, original))
    first, second = first - first.mean(), second - second.mean()
    reach = min(_LONGEST_DELAY_SECONDS * rate, size // 2)
    points = 1 << (size + reach).bit_length()
    products = np.fft.irfft(np.fft.rfft(first, points) * np.fft.rfft(second, points).conj())
    lags = np.arange(-reach, reach + 1)
    likeness = np.abs(products[lags]) / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-300)
    best = int(likeness.argmax())
    if likeness[best] < _LEAST_CORRELATION:
        return None
    # A lag counts if it explains clearly more than none does.
    return (
        int(lags[best]) if 1 - likeness[best] ** 2 < 0.9 * (1 - likeness[reach] ** 2) - 1e-9 else 0
    )
